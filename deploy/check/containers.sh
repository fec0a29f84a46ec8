# shellcheck shell=bash
# The commands at the top of the Containerfile and of compose.yml. run.sh has built the images,
# in a storage of their own.
source deploy/check/common.sh
work=$1
export CONTAINERS_STORAGE_CONF=$work/storage.conf
test -s "$CONTAINERS_STORAGE_CONF"
clean_up() {
    jobs -p | xargs kill
    podman pod rm --all --force --time 0
    podman rm --all --force --time 0
    podman volume rm --all
    podman network rm --force check_default
}
trap 'clean_up >/dev/null || true' EXIT
ip link set lo up

python -W ignore deploy/check/pki.py "$work/pki" &
check "the sandbox TSA starts" test -s "$work/pki/url"
tsa=$(<"$work/pki/url")
options=(--network host -v archive:/archive -v "$work/pki/anchors:/anchors:ro" -v "$work/pki:/pdfs:ro")
once() { podman run --rm "${options[@]}" preservation "$@"; }
inside() { podman exec daemon preservation "$@"; }

once init --sandbox --allow-host 127.0.0.1 --tsa "$tsa" --trust /anchors >/dev/null
podman run --detach --name daemon --stop-timeout 180 "${options[@]}" preservation >/dev/null
check "the image runs as its own user" says '^10001$' podman exec daemon id -u
check "it has every extra" podman exec daemon python -c "import authlib, obstore, paramiko, procrastinate"
inside add /pdfs/1.pdf
check "it stamps a document" protects 1 inside
podman stop daemon >/dev/null
check "it stops cleanly on SIGTERM" says '^0$' podman inspect --format '{{.State.ExitCode}}' daemon
podman rm daemon >/dev/null
check "the volume keeps the archive" protects 1 once
check "verify ends clean" once verify

# The cluster. Its containers cannot reach the sandbox on loopback, so socat passes them on.
sandbox=$(cut -d / -f 3 <<<"$tsa")
socat TCP-LISTEN:9001,fork,reuseaddr "TCP:$sandbox" &
S3_IGNORE_SUBDOMAIN_BUCKETNAME=true moto_server --host 0.0.0.0 --port 9000 >/dev/null 2>&1 &
check "moto's S3 makes a bucket" curl --silent --fail --request PUT 127.0.0.1:9000/bucket
mkdir "$work/deploy"
cp -r deploy/{compose.yml,Containerfile} "$work/pki/anchors" "$work/deploy"
cd "$work/deploy"
cat >.env <<END
POSTGRES_PASSWORD=check
STORE=s3://bucket/archive
AWS_ENDPOINT=http://host.containers.internal:9000
AWS_ALLOW_HTTP=true
AWS_ACCESS_KEY_ID=check
AWS_SECRET_ACCESS_KEY=check
AWS_REGION=us-east-1
PRESERVATION_REPLACE_URLS={"http://$sandbox" = "http://host.containers.internal:9001"}
END
for service in scheduler worker dashboard; do podman tag preservation "check_$service"; done
compose() { podman-compose --project-name check "$@"; }
scheduler() { podman exec check_scheduler_1 preservation "$@"; }

compose up --detach --no-build database >/dev/null
check "the database is healthy" podman healthcheck run check_database_1
compose run --rm -T scheduler init --sandbox --allow-host host.containers.internal \
    --tsa "${tsa/$sandbox/host.containers.internal:9001}" --trust /anchors >/dev/null
compose up --detach --no-build >/dev/null
check "the dashboard is healthy" podman healthcheck run check_dashboard_1
token=$(compose run --rm -T scheduler token create me --role admin)
check "it answers on the published port" \
    curl --silent --fail --header "Authorization: Bearer $token" 127.0.0.1:8000/metrics
compose run --rm -T --volume "$work/pki:/pdfs:ro" scheduler add /pdfs/{1..5}.pdf
check "the workers stamp five documents" protects 5 scheduler
compose stop >/dev/null
check "all six containers stop cleanly" \
    says '^000000$' sh -c "podman ps --all --format '{{.ExitCode}}' | tr -d '\n'"
compose down >/dev/null
compose up --detach --no-build >/dev/null
check "new containers find the archive" protects 5 scheduler
check "verify ends clean" scheduler verify
