# The folder that `gridfly deploy` wrote, and the wheels of gridfly and all that it needs.
gridfly_folder: "{{ inventory_dir }}"
gridfly_wheels: "{{ gridfly_folder }}/wheels"
gridfly_python: python3
# How long a host may take to recover, in seconds. Gossip needs a few minutes.
gridfly_patience: 600

# Set this for each host that is to run a lookout: the grid's model, as a path from the folder.
gridfly_lookout_case: ""
gridfly_lookout_options: ""  # such as --every 10
# Add formats for a model that is not in MATPOWER's format.
gridfly_lookout_extras: [grid]

# `gridfly deploy` sets these for each host.
gridfly_extras: []
gridfly_socket: /run/gridfly/{{ inventory_hostname }}.sock

gridfly_all_extras: "{{ gridfly_extras + (gridfly_lookout_extras if gridfly_lookout_case else []) }}"
gridfly_status: [/opt/gridfly/bin/gridfly, status, --json, "{{ gridfly_socket }}"]
gridfly_attempts: "{{ (gridfly_patience | int + 1) // 2 + 1 }}"
gridfly_model: "{{ [gridfly_folder, gridfly_lookout_case] | path_join }}"
gridfly_units: "{{ role_path | realpath }}/../../../systemd"
