# Installs or upgrades a mesh: ansible-playbook -i hosts/inventory.yml deploy/ansible/site.yml
# A host that is dead or fails its check gets a gridfly_problem, is left out, and is named last.

- name: Install on all hosts at once
  hosts: gridfly
  become: true
  gather_facts: false
  tasks:
    - name: Reach
      ansible.builtin.import_role: { name: gridfly, tasks_from: reach }

    - name: Install and check
      block:
        - name: Install
          ansible.builtin.import_role: { name: gridfly, tasks_from: install }
      rescue:
        - name: Go on without it
          ansible.builtin.set_fact:
            gridfly_problem: >-
              {{ inventory_hostname }} was left as it was.
              {{ (ansible_failed_result.stderr | default('') or ansible_failed_result.msg | default(ansible_failed_task.name)).split() | join(' ') }}

- name: Put it into service, one host at a time
  hosts: gridfly
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Reach
      ansible.builtin.import_role: { name: gridfly, tasks_from: reach }

    - name: Activate
      ansible.builtin.import_role: { name: gridfly, tasks_from: activate }

    - name: Look out
      ansible.builtin.import_role: { name: gridfly, tasks_from: lookout }

- name: See that the mesh is whole
  hosts: gridfly
  become: true
  gather_facts: false
  tasks:
    - name: Wait
      ansible.builtin.import_role: { name: gridfly, tasks_from: healthy }
