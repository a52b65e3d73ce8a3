- name: Install beside whatever is running
  ansible.builtin.import_tasks: install.yml

- name: Put it into service
  ansible.builtin.import_tasks: activate.yml

- name: Run a lookout beside it, or none
  ansible.builtin.import_tasks: lookout.yml
