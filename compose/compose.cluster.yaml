# Two servers, three NATS nodes, PostgreSQL and any number of workers. See docs/compose.md.
name: synthorg-cluster

x-synthorg: &synthorg
  build: {context: .., dockerfile: compose/Dockerfile}
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["${APP_DIR:-./app}:/app:ro"]

x-probe: &probe
  interval: 5s
  timeout: 5s
  retries: 6
  start_period: 30s

x-server: &server
  <<: *synthorg
  # The data folder holds only a lock here, so it needs no volume.
  command: [synthorg, serve, --host, 0.0.0.0, --port, "3001", --data-dir, /data]
  depends_on:
    nats-1: {condition: service_healthy}
    nats-2: {condition: service_healthy}
    nats-3: {condition: service_healthy}
    postgres: {condition: service_healthy}
  healthcheck:
    <<: *probe
    test:
      - CMD
      - python
      - -c
      - import urllib.request as u; u.build_opener(u.ProxyHandler({})).open("http://127.0.0.1:3001/readyz")
  stop_grace_period: 30s

x-server-settings: &server-settings
  SYNTHORG_AUTH__TOKENS: >-
    [{"role": "admin", "token": "${SYNTHORG_TOKEN:?set it in compose/.env}"},
    {"role": "worker", "token": "${WORKER_TOKEN:?set it in compose/.env}"}]
  SYNTHORG_NATS_URL: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  SYNTHORG_COMMUNICATION__MESSAGE_BUS__NATS__TOKEN: ${NATS_TOKEN:?set it in compose/.env}
  SYNTHORG_COMMUNICATION__MESSAGE_BUS__NATS__REPLICAS: "3"
  SYNTHORG_DATABASE_URL: postgresql://synthorg@postgres:5432/synthorg
  PGPASSWORD: ${POSTGRES_PASSWORD:?set it in compose/.env}

x-nats: &nats
  image: nats:2.15-alpine
  command: [nats-server, --config, /etc/nats/nats-cluster.conf]
  healthcheck:
    <<: *probe
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
  restart: unless-stopped
  stop_grace_period: 30s

x-nats-settings: &nats-settings
  # The quotes keep nats-server from reading a token that starts with a digit as a number.
  NATS_TOKEN: '"${NATS_TOKEN:?set it in compose/.env}"'
  NATS_ROUTES: >-
    ["nats://route:${NATS_TOKEN}@nats-1:6222", "nats://route:${NATS_TOKEN}@nats-2:6222",
    "nats://route:${NATS_TOKEN}@nats-3:6222"]

services:
  server-1:
    <<: *server
    environment: {<<: *server-settings, SYNTHORG_SERVER__ADVERTISE_URL: "http://server-1:3001"}
    ports: ["127.0.0.1:3001:3001"]

  server-2:
    <<: *server
    environment: {<<: *server-settings, SYNTHORG_SERVER__ADVERTISE_URL: "http://server-2:3001"}
    ports: ["127.0.0.1:3002:3001"]

  worker:
    <<: *synthorg
    command:
      [synthorg, worker, start, --app, "${APP:-tasks:app}", --workers, "${WORKER_PROCESSES:-2}",
       --grace, "25", --health-port, "3002"]
    environment:
      SYNTHORG_API_URL: http://server-1:3001,http://server-2:3001
      SYNTHORG_TOKEN: ${WORKER_TOKEN:?set it in compose/.env}
    deploy: {replicas: 2}
    depends_on:
      server-1: {condition: service_healthy}
      server-2: {condition: service_healthy}
    healthcheck:
      <<: *probe
      test: [CMD, synthorg, worker, health, --port, "3002"]
    # After --grace come the hand-backs, up to 10 s of shutdown hooks, and the farewell.
    stop_grace_period: 45s

  nats-1:
    <<: *nats
    environment: {<<: *nats-settings, NATS_NAME: nats-1}
    ports: ["127.0.0.1:3003:4222"]
    volumes:
      - nats-1:/data
      - &node-config ./nats.conf:/etc/nats/nats.conf:ro
      - &cluster-config ./nats-cluster.conf:/etc/nats/nats-cluster.conf:ro

  nats-2:
    <<: *nats
    environment: {<<: *nats-settings, NATS_NAME: nats-2}
    volumes: ["nats-2:/data", *node-config, *cluster-config]

  nats-3:
    <<: *nats
    environment: {<<: *nats-settings, NATS_NAME: nats-3}
    volumes: ["nats-3:/data", *node-config, *cluster-config]

  postgres:
    image: postgres:16-alpine
    environment:
      POSTGRES_USER: synthorg
      POSTGRES_DB: synthorg
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in compose/.env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *probe
      # Over TCP, since the image's first start runs a temporary server on the socket alone.
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, synthorg]
    restart: unless-stopped
    stop_grace_period: 30s

volumes:
  nats-1:
  nats-2:
  nats-3:
  postgres:
