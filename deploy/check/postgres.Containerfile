# Debian's PostgreSQL in place of the official image, with as much of its set-up as compose.yml uses.
ARG BASE
FROM ${BASE}
ENV PATH=/usr/lib/postgresql/15/bin:$PATH PGDATA=/var/lib/postgresql/data
RUN install --directory --owner postgres --mode 700 $PGDATA
COPY postgres.sh /
USER postgres
STOPSIGNAL SIGINT
ENTRYPOINT ["bash", "/postgres.sh"]
