# Written by `fpcd testnet --compose`. The `setup` service prints the dashboard's address and token.
x-fpcd: &fpcd
  image: ${FPCD_IMAGE:-fpcd:local}
  # Or Compose v2 would first look for it in a registry.
  pull_policy: ${FPCD_PULL:-never}
  read_only: true
  cap_drop: [ALL]

x-node: &node
  <<: *fpcd
  depends_on:
    setup:
      condition: service_completed_successfully

services:
  setup:
    <<: *fpcd
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: ["testnet", "--dir", "/data", "--for-containers", "--nodes", "9", "--adversary", "berserk:1"]
    network_mode: none
    healthcheck:
      disable: true
    volumes: ["setup:/data"]

  node-0:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-0"]
    ports: ["127.0.0.1:7700:7601"]
    volumes: ["node-0:/data", "setup:/setup:ro"]

  node-1:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-1"]
    ports: ["127.0.0.1:7701:7601"]
    volumes: ["node-1:/data", "setup:/setup:ro"]

  node-2:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-2"]
    ports: ["127.0.0.1:7702:7601"]
    volumes: ["node-2:/data", "setup:/setup:ro"]

  node-3:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-3"]
    ports: ["127.0.0.1:7703:7601"]
    volumes: ["node-3:/data", "setup:/setup:ro"]

  node-4:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-4"]
    ports: ["127.0.0.1:7704:7601"]
    volumes: ["node-4:/data", "setup:/setup:ro"]

  node-5:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-5"]
    ports: ["127.0.0.1:7705:7601"]
    volumes: ["node-5:/data", "setup:/setup:ro"]

  node-6:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-6"]
    ports: ["127.0.0.1:7706:7601"]
    volumes: ["node-6:/data", "setup:/setup:ro"]

  node-7:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-7"]
    ports: ["127.0.0.1:7707:7601"]
    volumes: ["node-7:/data", "setup:/setup:ro"]

  node-8:
    <<: *node
    command: ["run", "--copy-home-from", "/setup/node-8", "--misbehave", "berserk"]
    ports: ["127.0.0.1:7708:7601"]
    volumes: ["node-8:/data", "setup:/setup:ro"]

  load:
    <<: *node
    profiles: [load]
    command: ["load", "--token-file", "/setup/api.token", "node-0:7601", "node-1:7601", "node-2:7601", "node-3:7601", "node-4:7601", "node-5:7601", "node-6:7601", "node-7:7601"]
    healthcheck:
      disable: true
    volumes: ["setup:/setup:ro"]

volumes:
  setup:
  node-0:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
  node-7:
  node-8:
