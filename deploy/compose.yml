# PostgreSQL, one scheduler, three workers and the dashboard, over an S3 bucket of your own.
# Put POSTGRES_PASSWORD (letters and digits), STORE (s3://bucket/prefix) and the AWS_* variables in
# deploy/.env, and your trust anchors, readable by all, in deploy/anchors/. Then, in deploy/:
#
#   docker compose run --rm scheduler init --tsa URL --trust /anchors
#   docker compose up --detach
#   docker compose run --rm scheduler token create me --role admin   # for the dashboard
#   docker compose run --rm --volume /your/pdfs:/pdfs:ro scheduler add /pdfs
#
# Workers on other machines need the database's port, which is not published here.
x-preservation: &preservation
  build: {context: .., dockerfile: deploy/Containerfile}
  env_file: .env
  environment:
    PRESERVATION_DATABASE: postgresql://preservation:${POSTGRES_PASSWORD:?}@database/preservation
    PRESERVATION_STORE: ${STORE:?}
    PRESERVATION_CLUSTER: "true"
    PRESERVATION_WORKERS: "4"  # processes in each container, since they share one machine
  volumes:
    - settings:/archive
    - ./anchors:/anchors:ro
  depends_on:
    database: {condition: service_healthy}
  init: true
  restart: unless-stopped
  stop_grace_period: 3m

services:
  database:
    image: postgres:15
    command: postgres -c max_connections=200  # see docs/cluster.md before you add workers
    environment:
      POSTGRES_USER: preservation
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # By TCP: while it sets itself up, the image runs a server that answers only on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, preservation]
      interval: 5s
    restart: unless-stopped

  scheduler:
    <<: *preservation
    command: run

  worker:
    <<: *preservation
    command: worker
    deploy: {mode: replicated, replicas: 3}  # podman-compose needs the mode

  dashboard:
    <<: *preservation
    command: serve --host 0.0.0.0 --port 8000
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
      start_period: 1m

volumes:
  database:
  settings:
