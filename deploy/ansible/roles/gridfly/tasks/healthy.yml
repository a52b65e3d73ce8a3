- name: Wait for a healthy result
  ansible.builtin.command:
    argv: "{{ gridfly_status }}"
  register: gridfly_now
  until: gridfly_now.rc == 0 and (gridfly_now.stdout | from_json).healthy
  retries: "{{ (gridfly_patience | int + 1) // 2 }}"
  delay: 2
  changed_when: false
