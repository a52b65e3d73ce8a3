- name: Try the staged files with the new release, as the unit's user and in its sandbox
  ansible.builtin.script: >-
    rehearse {{ ([gridfly_unit, gridfly_release ~ '/bin/gridfly'] + gridfly_arguments) | map('quote') | join(' ') }}
  register: gridfly_rehearsed
  changed_when: false
  failed_when: false

- name: Refuse what the unit could not use
  ansible.builtin.fail:
    msg: >-
      {{ gridfly_unit | basename }} could not work on {{ inventory_hostname }}:
      {{ cause }}{{ hint if cause is search('cannot be (read|written)|Permission denied|No such file') else '' }}
  vars:
    cause: >-
      {{ gridfly_rehearsed.stdout.split() | join(' ') | regex_replace('^[Ee]rror: ', '') }}
    hint: >-
      . It runs as the user gridfly, sees nothing in /home, /root or /tmp, and writes only to
      /run/gridfly and /var/lib/gridfly
  when: gridfly_rehearsed.rc | default(0) != 0
