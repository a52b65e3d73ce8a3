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

- name: Stage the key, the authority, and the host's own files such as certificates
  ansible.builtin.copy:
    src: "{{ item }}"
    dest: /etc/gridfly/staged/
    owner: gridfly
    mode: "0600"
  vars:
    own: "{{ gridfly_folder }}/{{ inventory_hostname }}"
    authority: "{{ gridfly_folder }}/ca.pem"
    shared: "{{ [authority] if authority is file and (own ~ '/ca.pem') is not file else [] }}"
  loop: "{{ [gridfly_folder ~ '/mesh.key'] + shared + (query('fileglob', own ~ '/*') if own is directory else []) }}"
  no_log: true
  diff: false

- name: Stage the unit
  ansible.builtin.copy:
    src: "{{ gridfly_units }}/gridfly.service"
    dest: /etc/gridfly/staged/
    mode: "0644"

- name: Check them as the service
  ansible.builtin.import_tasks: rehearse.yml
  vars:
    gridfly_unit: /etc/gridfly/staged/gridfly.service
    gridfly_arguments: [check, --files, /etc/gridfly/gridfly.toml]

- name: Stage a lookout
  when: gridfly_lookout_case | length > 0
  block:
    - name: Make the lookout's folders
      ansible.builtin.file:
        path: /etc/gridfly/lookout/{{ item }}
        state: directory
        group: gridfly
        mode: "0750"
      loop: ["", staged, model]

    - name: Stage its model and its unit
      ansible.builtin.copy:
        src: "{{ item }}"
        dest: /etc/gridfly/lookout/staged/
        group: gridfly
        mode: "0640"
      loop: ["{{ gridfly_model }}", "{{ gridfly_units }}/gridfly-lookout.service"]
      diff: false

    - name: Read the model as the lookout
      ansible.builtin.import_tasks: rehearse.yml
      vars:
        gridfly_unit: /etc/gridfly/lookout/staged/gridfly-lookout.service
        gridfly_arguments: [rcf, "/etc/gridfly/lookout/staged/{{ gridfly_model | basename }}"]
