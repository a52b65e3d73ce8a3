# One step of a rotation: change the folder's key file, and see that every daemon has taken it.

- name: Change the key file in the deploy folder
  ansible.builtin.command:
    argv: "{{ [gridfly_command, 'keys'] + gridfly_key_step }}"
  delegate_to: localhost
  become: false
  run_once: true
  register: gridfly_ring
  changed_when: true

- name: Place it
  ansible.builtin.copy:
    src: "{{ gridfly_folder }}/mesh.key"
    dest: "{{ item }}"
    owner: gridfly
    mode: "0600"
  loop: [/etc/gridfly/staged/mesh.key, /etc/gridfly/mesh.key]
  no_log: true
  diff: false

- name: Reload
  ansible.builtin.systemd:
    name: gridfly
    state: reloaded

- name: Wait until the daemon holds those keys
  ansible.builtin.command:
    argv: "{{ gridfly_status }}"
  register: gridfly_now
  until: >-
    gridfly_now.rc == 0
    and (gridfly_now.stdout | from_json)['keys'] == gridfly_ring.stdout_lines | map('split') | map('first') | list
  retries: 15
  delay: 2
  changed_when: false
