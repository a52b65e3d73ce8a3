# Each wait ends by itself at its last attempt, since Ansible's failure would be a page of JSON.

- name: Wait for the mesh
  tags: healthy
  when: gridfly_problem is undefined and not ansible_check_mode
  ignore_unreachable: true
  vars:
    answers: "{{ gridfly_now.rc | default(1) == 0 }}"
    status: "{{ gridfly_now.stdout | from_json }}"
    silence: "its daemon does not answer: {{ gridfly_now.stderr | default('') or gridfly_now.msg }}"
    does_its_part: "{{ answers and (status.healthy or status.local.source.quality == 'good') }}"
  block:
    # First what is each host's own doing, so that none is blamed for another.
    - name: Wait for the host's own reading
      ansible.builtin.command:
        argv: "{{ gridfly_status }}"
      register: gridfly_now
      until: does_its_part or gridfly_now.attempts >= gridfly_attempts | int
      retries: "{{ gridfly_attempts }}"
      delay: 2
      changed_when: false
      failed_when: false

    - name: Note why there is none
      ansible.builtin.set_fact:
        gridfly_problem: >-
          {{ inventory_hostname }} has no reading:
          {{ (status.local.source.error or 'its source has given nothing') if answers else silence }}
      when: not does_its_part

    - name: See whether every host does its part
      ansible.builtin.set_fact:
        gridfly_all_there: >-
          {{ ansible_play_hosts | map('extract', hostvars) | rejectattr('gridfly_problem', 'defined')
          | list | length == ansible_play_hosts_all | length }}

    - name: Wait for a healthy result, if they all do
      ansible.builtin.command:
        argv: "{{ gridfly_status }}"
      register: gridfly_now
      until: (answers and status.healthy) or gridfly_now.attempts >= gridfly_attempts | int
      retries: "{{ gridfly_attempts }}"
      delay: 2
      changed_when: false
      failed_when: false
      when: gridfly_all_there

    - name: Note why there is none
      ansible.builtin.set_fact:
        gridfly_problem: >-
          {{ inventory_hostname }} has its reading, but no healthy result:
          {{ (status.warnings | join('; ') or status.doubt) if answers else silence }}
      when: gridfly_all_there and not (answers and status.healthy)

- name: Name each host that needs attention
  tags: always
  ansible.builtin.fail:
    msg: "{{ gridfly_problem }}"
  when: gridfly_problem is defined
