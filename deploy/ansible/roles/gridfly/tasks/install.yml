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

- name: Install it
  when: not gridfly_installed.stat.exists
  block:
    - name: Copy the wheels
      ansible.builtin.copy:
        src: "{{ gridfly_wheels }}/"
        dest: "{{ gridfly_release }}/wheels/"
        mode: "0644"
        directory_mode: "0755"

    - name: Install from them, with no network
      ansible.builtin.shell: |
        set -e
        umask 022
        {{ gridfly_python | quote }} -m venv .
        bin/pip install --quiet --no-index --no-cache-dir --find-links wheels \
          {{ ('gridfly[' ~ gridfly_all_extras | join(',') ~ ']') | quote }}
        rm -r wheels
        touch complete
      args:
        chdir: "{{ gridfly_release }}"
        creates: complete

- name: Stage the host's files, and check them
  ansible.builtin.import_tasks: stage.yml
