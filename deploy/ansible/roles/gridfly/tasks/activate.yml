# What to do follows from the host's state, not from what this run changed, so a run that was
# cut short is finished by the next.

- name: Note how the daemon is doing
  ansible.builtin.command:
    argv: "{{ gridfly_status }}"
  register: gridfly_before
  changed_when: false
  failed_when: false

- name: Make the config folders
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    mode: "0755"
  loop: [/etc/gridfly, /etc/gridfly/staged]

- name: Stage the config
  ansible.builtin.copy:
    src: "{{ gridfly_folder }}/{{ inventory_hostname }}.toml"
    dest: /etc/gridfly/staged/gridfly.toml
    mode: "0644"

- name: Stage the key, and the host's own files such as passwords
  ansible.builtin.copy:
    src: "{{ item }}"
    dest: /etc/gridfly/staged/
    owner: gridfly
    mode: "0600"
  vars:
    own: "{{ gridfly_folder }}/{{ inventory_hostname }}"
  loop: "{{ [gridfly_folder ~ '/mesh.key'] + (query('fileglob', own ~ '/*') if own is directory else []) }}"
  no_log: true
  diff: false

- name: Check them with the new release
  ansible.builtin.command:
    argv: ["{{ gridfly_release }}/bin/gridfly", check, /etc/gridfly/staged/gridfly.toml]
  changed_when: false

- name: Stage the unit
  ansible.builtin.copy:
    src: "{{ role_path | realpath }}/../../../systemd/gridfly.service"
    dest: /etc/gridfly/staged/
    mode: "0644"

- name: Switch over, and wait
  when: not ansible_check_mode
  block:
    - name: Reload or restart, if anything differs
      ansible.builtin.script: switch apply {{ gridfly_release | quote }} {{ gridfly_socket | quote }}
      register: gridfly_switched
      changed_when: "'unchanged' not in gridfly_switched.stdout"

    - name: Wait until it does as well as before
      ansible.builtin.command:
        argv: "{{ gridfly_status }}"
      register: gridfly_after
      vars:
        old: "{{ gridfly_before.stdout | from_json }}"
        new: "{{ gridfly_after.stdout | from_json }}"
      # With another gateway down, the mesh was not healthy before either.
      until: >-
        gridfly_after.rc == 0
        and (new.healthy or not old.healthy)
        and (new.r_cf is not none or old.r_cf is none)
        and (new.state != 'isolated' or old.state == 'isolated')
        and (new.local.source.quality == 'good' or old.local.source.quality != 'good')
      retries: "{{ (gridfly_patience | int + 1) // 2 }}"
      delay: 2
      changed_when: false
      when: gridfly_switched is changed and gridfly_before.rc == 0 and gridfly_wait | default(true) | bool

  rescue:
    - name: Go back to what ran before
      ansible.builtin.script: switch undo

    - name: Stop here
      ansible.builtin.fail:
        msg: >-
          {{ inventory_hostname }} did not recover, so it has gone back to what it had. No further
          host is changed. See `journalctl -u gridfly` there.
