# One server and any number of workers. docs/compose.md has the commands and the variables.
# COMPOSE_PROFILES=distributed adds NATS and PostgreSQL, and points the server at them.
name: synthorg

x-synthorg: &synthorg
  build: {context: .., dockerfile: compose/Dockerfile}
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-probe: &probe
  interval: 5s
  timeout: 5s
  retries: 6
  start_period: 30s

services:
  server:
    <<: *synthorg
    command: [synthorg, serve, --host, 0.0.0.0, --port, "3001", --data-dir, /data]
    environment:
      SYNTHORG_AUTH__TOKENS: >-
        [{"role": "admin", "token": "${SYNTHORG_TOKEN:?set it in compose/.env}"},
        {"role": "worker", "token": "${WORKER_TOKEN:?set it in compose/.env}"}]
      SYNTHORG_COMMUNICATION__MESSAGE_BUS__NATS__TOKEN: ${NATS_TOKEN:?set it in compose/.env}
      SYNTHORG_COMMUNICATION__MESSAGE_BUS__NATS__PORT: "3003"
      # Without the profile these are empty, which means the embedded broker and SQLite.
      SYNTHORG_NATS_URL: ${COMPOSE_PROFILES:+nats://nats:4222}
      SYNTHORG_DATABASE_URL: ${COMPOSE_PROFILES:+postgresql://synthorg@postgres:5432/synthorg}
      PGPASSWORD: ${POSTGRES_PASSWORD:-}
    ports: ["127.0.0.1:3001:3001"]
    volumes: ["data:/data", "${APP_DIR:-./app}:/app:ro"]
    depends_on:
      nats: {condition: service_healthy, required: false}
      postgres: {condition: service_healthy, required: false}
    healthcheck:
      <<: *probe
      test:
        - CMD
        - python
        - -c
        - import urllib.request as u; u.build_opener(u.ProxyHandler({})).open("http://127.0.0.1:3001/readyz")
    stop_grace_period: 30s

  worker:
    <<: *synthorg
    command:
      [synthorg, worker, start, --app, "${APP:-tasks:app}", --workers, "${WORKER_PROCESSES:-2}",
       --grace, "25", --health-port, "3002"]
    environment:
      SYNTHORG_API_URL: http://server:3001
      SYNTHORG_TOKEN: ${WORKER_TOKEN:?set it in compose/.env}
    volumes: ["${APP_DIR:-./app}:/app:ro"]
    deploy: {replicas: 2}
    depends_on:
      server: {condition: service_healthy}
    healthcheck:
      <<: *probe
      test: [CMD, synthorg, worker, health, --port, "3002"]
    # After --grace come the hand-backs, up to 10 s of shutdown hooks, and the farewell.
    stop_grace_period: 45s

  nats:
    profiles: [distributed]
    image: nats:2.15-alpine
    command: [nats-server, --config, /etc/nats/nats.conf]
    environment:
      # The quotes keep nats-server from reading a token that starts with a digit as a number.
      NATS_TOKEN: '"${NATS_TOKEN:?set it in compose/.env}"'
    ports: ["127.0.0.1:3003:4222"]
    volumes: ["nats:/data", "./nats.conf:/etc/nats/nats.conf:ro"]
    healthcheck:
      <<: *probe
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
    restart: unless-stopped
    stop_grace_period: 30s

  postgres:
    profiles: [distributed]
    image: postgres:16-alpine
    environment:
      POSTGRES_USER: synthorg
      POSTGRES_DB: synthorg
      # Not marked as required, which would hold without the profile too. The image insists on it.
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *probe
      # Over TCP, since the image's first start runs a temporary server on the socket alone.
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, synthorg]
    restart: unless-stopped
    stop_grace_period: 30s

volumes:
  data:
  nats:
  postgres:
