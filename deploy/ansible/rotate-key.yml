# Moves a mesh to the key in the deploy folder's new.key, which `gridfly keygen` makes.
# No step begins before every host has finished the last. If it stops, run it again.

- name: Rotate the mesh key
  hosts: gridfly
  become: true
  gather_facts: false
  any_errors_fatal: true
  vars:
    gridfly_command: gridfly
    gridfly_folder: "{{ inventory_dir }}"
    ring: "{{ gridfly_folder }}/mesh.key"
    new_key: "{{ gridfly_folder }}/new.key"
    new_id: "{{ listed.results[0].stdout.split()[0] }}"
    old_ids: "{{ listed.results[1].stdout_lines | map('split') | map('first') | reject('==', new_id) | list }}"
  tasks:
    - name: Read the keys' ids
      ansible.builtin.command:
        argv: ["{{ gridfly_command }}", keys, list, "{{ item }}"]
      loop: ["{{ new_key }}", "{{ ring }}"]
      delegate_to: localhost
      become: false
      run_once: true
      register: listed
      changed_when: false

    - name: Accept the new key
      ansible.builtin.include_role: { name: gridfly, tasks_from: keys }
      vars:
        gridfly_key_step: [add, "{{ ring }}", "{{ new_key }}"]

    - name: Seal with it
      ansible.builtin.include_role: { name: gridfly, tasks_from: keys }
      vars:
        gridfly_key_step: [use, "{{ ring }}", "{{ new_id }}"]

    - name: Stop accepting the old ones
      ansible.builtin.include_role: { name: gridfly, tasks_from: keys }
      vars:
        gridfly_key_step: [remove, "{{ ring }}", "{{ old_id }}"]
      loop: "{{ old_ids }}"
      loop_control:
        loop_var: old_id
