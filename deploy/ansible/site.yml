# Installs or upgrades a mesh: ansible-playbook -i hosts/inventory.yml deploy/ansible/site.yml

- name: Install on all hosts at once
  hosts: gridfly
  become: true
  gather_facts: false
  tasks:
    - name: Install
      ansible.builtin.import_role: { name: gridfly, tasks_from: install }

- name: Put it into service, one host at a time
  hosts: gridfly
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Activate
      ansible.builtin.import_role: { name: gridfly, tasks_from: activate }

    - name: Look out
      ansible.builtin.import_role: { name: gridfly, tasks_from: lookout }

- name: See that the mesh is whole
  hosts: gridfly
  become: true
  gather_facts: false
  tags: healthy
  tasks:
    - name: Wait
      ansible.builtin.import_role: { name: gridfly, tasks_from: healthy }
