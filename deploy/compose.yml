# PostgreSQL, one scheduler, three workers and the dashboard, over an S3 bucket of your own.
# Put POSTGRES_PASSWORD (letters and digits), STORE (s3://bucket/prefix) and the AWS_* variables in
# deploy/.env, and your trust anchors in deploy/anchors/. Then:
#
#   docker compose run --rm scheduler init --tsa URL --trust /anchors
#   docker compose up --detach
#
# On other machines, run `preservation worker` with the same settings, anchors and environment.
x-preservation: &preservation
  build: {context: .., dockerfile: deploy/Containerfile}
  env_file: .env
  environment:
    PRESERVATION_DATABASE: postgresql://preservation:${POSTGRES_PASSWORD:?}@database/preservation
    PRESERVATION_STORE: ${STORE:?}
    PRESERVATION_CLUSTER: "true"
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
    environment:
      POSTGRES_USER: preservation
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --username, preservation]
      interval: 5s
    restart: unless-stopped

  scheduler:
    <<: *preservation
    command: run

  worker:
    <<: *preservation
    command: worker
    deploy: {replicas: 3}

  dashboard:
    <<: *preservation
    command: serve --host 0.0.0.0 --port 8000
    ports:
      - 127.0.0.1:8000:8000

volumes:
  database:
  settings:
