- name: Run a lookout
  when: gridfly_lookout_case | length > 0
  vars:
    placed: /etc/gridfly/lookout/model/{{ gridfly_lookout_case | basename }}
  block:
    - name: Place the model
      ansible.builtin.copy:
        src: "{{ gridfly_model }}"
        dest: "{{ placed }}"
        group: gridfly
        mode: "0640"
      diff: false

    - name: Write its settings
      ansible.builtin.copy:
        content: |
          CASE={{ placed | quote }}
          SOCKET={{ gridfly_socket | quote }}
          OPTIONS={{ gridfly_lookout_options | quote }}
        dest: /etc/gridfly/lookout/settings
        mode: "0644"

    - name: Place its unit
      ansible.builtin.copy:
        src: "{{ gridfly_units }}/gridfly-lookout.service"
        dest: /etc/systemd/system/
        mode: "0644"

    # By the files' sums, so that a run that was cut short is finished by the next.
    - name: Start it, or restart it if any of that differs
      ansible.builtin.shell: |
        set -e
        cd /etc/gridfly/lookout
        sums=$(sha256sum settings model/* /etc/systemd/system/gridfly-lookout.service)
        if [ "$sums" != "$(cat running 2>/dev/null)" ] || ! systemctl is-active --quiet gridfly-lookout; then
          systemctl daemon-reload
          systemctl enable --quiet gridfly-lookout
          systemctl restart gridfly-lookout
          echo "$sums" >running
          echo restarted
        fi
      register: gridfly_looking
      changed_when: "'restarted' in gridfly_looking.stdout"

# One that was set up by hand has no such file, and is left alone.
- name: Retire a lookout that is no longer wanted
  when: gridfly_lookout_case | length == 0
  ansible.builtin.shell:
    cmd: |
      set -e
      systemctl disable --now gridfly-lookout
      rm -r /etc/systemd/system/gridfly-lookout.service /etc/gridfly/lookout
    removes: /etc/gridfly/lookout/running
