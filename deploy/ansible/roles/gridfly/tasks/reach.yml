# Ansible would count a dead host as a failed batch, and stop the hosts after it.

- name: See whether the host answers
  ansible.builtin.ping:
  register: gridfly_reached
  ignore_unreachable: true
  ignore_errors: true
  when: gridfly_problem is undefined

- name: Note why it does not
  ansible.builtin.set_fact:
    gridfly_problem: >-
      {{ inventory_hostname }} was left as it was, since
      {{ 'SSH does not reach it' if gridfly_reached is unreachable else 'nothing can be run as root there (-K asks for the password of sudo)' }}:
      {{ (gridfly_reached.module_stderr | default('') or gridfly_reached.msg).split() | join(' ') | replace('Task failed: ', '') }}
  when: gridfly_reached is unreachable or gridfly_reached is failed

- name: Go on without it
  ansible.builtin.meta: end_host
  when: gridfly_problem is defined
