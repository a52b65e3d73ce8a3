# What to do follows from the host's state, not from what this run changed, so a run that was
# cut short is finished by the next.

- name: Note how the daemon is doing
  ansible.builtin.command:
    argv: "{{ gridfly_status }}"
  register: gridfly_before
  changed_when: false
  failed_when: false

- name: Switch over, and wait
  when: not ansible_check_mode
  vars:
    old: "{{ gridfly_before.stdout | from_json }}"
    new: "{{ gridfly_after.stdout | from_json }}"
    # A restart can lose what a dead station last told, and with it the means to stand in for it.
    lacks_only_the_dead: >-
      {{ new.doubt | default('') == 'partial'
      and 0 < new.missing | default(0, true) <= old.stood_in | default(0) - new.stood_in + old.missing | default(0, true) }}
    # With another gateway down, the mesh was not healthy before either.
    has_recovered: >-
      {{ gridfly_after.rc == 0
      and (new.healthy or not old.healthy or lacks_only_the_dead)
      and (new.r_cf is not none or old.r_cf is none)
      and (new.state != 'isolated' or old.state == 'isolated')
      and (new.local.source.quality == 'good' or old.local.source.quality != 'good') }}
  block:
    - name: Reload or restart, if anything differs
      ansible.builtin.script: switch apply {{ gridfly_release | quote }} {{ gridfly_socket | quote }}
      register: gridfly_switched
      changed_when: "'unchanged' not in gridfly_switched.stdout"
      failed_when: false

    - name: Wait until it does as well as before
      ansible.builtin.command:
        argv: "{{ gridfly_status }}"
      register: gridfly_after
      until: has_recovered or gridfly_after.attempts >= gridfly_attempts | int
      retries: "{{ gridfly_attempts }}"
      delay: 2
      changed_when: false
      failed_when: false
      when: >-
        gridfly_switched.rc == 0 and gridfly_switched is changed
        and gridfly_before.rc == 0 and gridfly_wait | default(true) | bool

    - name: Give up
      when: gridfly_switched.rc != 0 or (gridfly_after is not skipped and not has_recovered)
      block:
        - name: Read the daemon's last words
          ansible.builtin.command: journalctl --quiet --identifier gridfly --lines 1 --output cat
          register: gridfly_logged
          changed_when: false
          failed_when: false

        - name: Go back to what ran before
          ansible.builtin.script: switch undo

        - name: Stop here
          ansible.builtin.fail:
            msg: >-
              {{ inventory_hostname }} did not recover, so it has gone back to what it had, and no
              further host is changed. It said: {{ complaints or gridfly_logged.stdout }}.
              See `journalctl -u gridfly` there.
          vars:
            complaints: "{{ new.warnings | join('; ') if gridfly_after.rc | default(1) == 0 else '' }}"
