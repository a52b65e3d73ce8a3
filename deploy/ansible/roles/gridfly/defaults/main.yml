# The folder that `gridfly deploy` wrote, and the wheels of gridfly and all that it needs.
gridfly_folder: "{{ inventory_dir }}"
gridfly_wheels: "{{ gridfly_folder }}/wheels"
gridfly_python: python3
# How long a host may take to recover, in seconds. Gossip needs a few minutes.
gridfly_patience: 600

# `gridfly deploy` sets these for each host.
gridfly_extras: []
gridfly_socket: /run/gridfly/{{ inventory_hostname }}.sock

gridfly_status: [/opt/gridfly/bin/gridfly, status, --json, "{{ gridfly_socket }}"]
