# Changes nothing that a running daemon uses, so all hosts can do it at once.

- name: List the wheels
  ansible.builtin.find:
    paths: "{{ gridfly_wheels }}"
    patterns: "*.whl"
    get_checksum: true
  delegate_to: localhost
  become: false
  run_once: true
  check_mode: false
  register: gridfly_found

- name: Check that gridfly is among them, once
  ansible.builtin.assert:
    that: gridfly_found.files | map(attribute='path') | map('basename') | select('match', 'gridfly-') | list | length == 1
    fail_msg: "{{ gridfly_wheels }} must hold one release of gridfly; fill it with pip wheel"
    quiet: true

- name: Name the release for its content
  ansible.builtin.set_fact:
    gridfly_release: >-
      /opt/gridfly-{{ ((gridfly_found.files | map(attribute='checksum') | sort + gridfly_all_extras)
      | join(' ') | hash('sha256'))[:12] }}

- name: Add the user
  ansible.builtin.user:
    name: gridfly
    system: true
    create_home: false
    shell: /usr/sbin/nologin

- name: See whether the release is there
  ansible.builtin.stat:
    path: "{{ gridfly_release }}/complete"
  register: gridfly_installed

# In one file, since Ansible would take two or three round trips for each wheel.
- name: Install it where it is not
  when: >-
    ansible_play_hosts | map('extract', hostvars) | selectattr('gridfly_installed.stat', 'defined')
    | rejectattr('gridfly_installed.stat.exists') | list | length > 0
  block:
    - name: Pack the wheels
      ansible.builtin.shell:
        cmd: |
          set -e
          bundle=$(mktemp)
          tar -chf "$bundle" -- *.whl
          echo "$bundle"
        chdir: "{{ gridfly_wheels }}"
      delegate_to: localhost
      become: false
      run_once: true
      check_mode: false
      changed_when: false
      register: gridfly_bundle

    - name: Copy the wheels
      ansible.builtin.copy:
        src: "{{ gridfly_bundle.stdout }}"
        dest: "{{ gridfly_release }}/wheels/"
        mode: "0644"
        directory_mode: "0755"
      when: not gridfly_installed.stat.exists

    - name: Install from them, with no network
      ansible.builtin.shell: |
        set -e
        umask 022
        {{ gridfly_python | quote }} -m venv .
        bin/python -m tarfile -e wheels/{{ gridfly_bundle.stdout | basename | quote }} wheels
        bin/pip install --quiet --no-index --no-cache-dir --find-links wheels \
          {{ ('gridfly[' ~ gridfly_all_extras | join(',') ~ ']') | quote }}
        rm -r wheels
        touch complete
      args:
        chdir: "{{ gridfly_release }}"
        creates: complete
      when: not gridfly_installed.stat.exists
  always:
    - name: Remove the pack
      ansible.builtin.file:
        path: "{{ gridfly_bundle.stdout }}"
        state: absent
      delegate_to: localhost
      become: false
      run_once: true
      check_mode: false
      changed_when: false
      when: gridfly_bundle.stdout | default('') | length > 0

- name: Stage the host's files, and check them
  ansible.builtin.import_tasks: stage.yml
