# shellcheck shell=bash
# "Going live" in docs/operating.md, on the throwaway host that run.sh boots. Never run it on another.
source /source/deploy/check/common.sh
trap '[ $? = 0 ] || journalctl --unit "preservation*" --lines 40' EXIT
archive=/var/lib/preservation

preservation() { sudo -u preservation /opt/preservation/bin/preservation --archive $archive "$@"; }
is() { says "^$3\$" systemctl show --value --property "$2" "$1"; }
logged() { says "$2" journalctl --unit "$1"; }
api() { curl --silent --fail --header "Authorization: Bearer $token" "${@:2}" "127.0.0.1:8000$1"; }
drop_in() {
    mkdir -p "/etc/systemd/system/$1.d"
    printf '%s\n' "${@:2}" >>"/etc/systemd/system/$1.d/check.conf"
    systemctl daemon-reload
}

systemd-run --quiet /opt/preservation/bin/python /source/deploy/check/pki.py /srv/pki
check "the sandbox TSA starts" test -s /srv/pki/url
mkdir /etc/preservation
cp -r /srv/pki/anchors /etc/preservation/tsa
cp -r /srv/pki/anchors /etc/preservation/signers
useradd --system preservation
install -d -m 750 -o preservation -g preservation $archive /srv/replica
preservation init --sandbox --allow-host 127.0.0.1 --tsa "$(</srv/pki/url)" \
    --trust-tsa /etc/preservation/tsa >/dev/null
preservation trust add /etc/preservation/signers --for signers >/dev/null
check "doctor finds no fault" preservation doctor
cp /source/deploy/preservation*.{service,timer} /etc/systemd/system/
check "systemd-analyze accepts the units" systemd-analyze verify /etc/systemd/system/preservation*

# The daemon, with shorter waits than its own 5 minutes and 1 minute.
drop_in preservation.service '[Service]' WatchdogSec=15s RestartSec=1s
systemctl enable --quiet --now preservation.service preservation-serve.service
check "the daemon says that it is ready" is preservation SubState running
preservation add /srv/pki/1.pdf
check "it stamps a document" protects 1 preservation
check "other users cannot read the archive" sudo -u nobody test ! -r $archive/archive.db
sleep 30
check "it feeds the watchdog" is preservation NRestarts 0
systemctl kill --kill-whom main --signal STOP preservation
check "the watchdog ends a frozen daemon" logged preservation "Failed with result 'watchdog'"
check "it is restarted" is preservation SubState running
systemctl kill --kill-whom main --signal KILL preservation
check "it is restarted after SIGKILL" is preservation NRestarts 2
check "it is ready again" is preservation SubState running

# An idle daemon reads its settings every 5 minutes.
sleep 10  # so that the first pass is over
install -D -m 644 /srv/pki/2.pdf /srv/inbox/2.pdf
sed -i '1i inboxes = ["/srv/inbox"]\ninbox_settles_in = "1s"' $archive/preservation.toml
patience=360 check "a new inbox is read without a restart" protects 2 preservation

token=$(preservation token create check --role admin)
check "serve answers" api /healthz
check "it takes an upload" api /api/v1/documents?name=3.pdf --form file=@/srv/pki/3.pdf
check "the daemon stamps that" protects 3 preservation
id=$(sha256sum /srv/pki/3.pdf | cut -c 1-64)
check "serve draws a first page" api "/api/v1/documents/$id/first-page" --output /dev/null
systemctl kill --kill-whom main --signal KILL preservation-serve
check "serve is restarted after SIGKILL" is preservation-serve NRestarts 1
check "it answers again" api /metrics

systemctl disable --quiet --now preservation.service preservation-serve.service
check "the daemon stops cleanly" is preservation Result success
check "it finishes its work first" logged preservation '"event": "stopped"'
check "serve stops cleanly" is preservation-serve Result success

# Single passes, with a replica that the environment file names.
echo PRESERVATION_REPLICA=/srv/replica >/etc/preservation/environment
systemctl start preservation-once || true
check "a pass cannot write outside the archive" logged preservation-once "Read-only file system"
drop_in preservation-once.service '[Service]' ReadWritePaths=/srv/replica
preservation add /srv/pki/4.pdf
drop_in preservation-once.timer '[Timer]' OnCalendar=minutely RandomizedDelaySec=0 AccuracySec=1s
systemctl enable --quiet --now preservation-once.timer
check "the timer starts a pass, which stamps" protects 4 preservation
check "the pass ends well" is preservation-once ActiveState inactive
check "ReadWritePaths= lets it fill the replica" diff -r $archive/store/documents /srv/replica/documents
systemctl disable --quiet --now preservation-once.timer
check "verify ends clean" preservation verify

# This fails with ProtectHome=yes.
systemctl start postgresql
sudo -u postgres psql --quiet --command "CREATE USER preservation PASSWORD 'check'" --command \
    "CREATE DATABASE preservation OWNER preservation TEMPLATE template0 ENCODING UTF8"
sed -i 's|^database = .*|database = "postgresql://preservation:check@127.0.0.1/preservation?sslmode=require"|' \
    $archive/preservation.toml
preservation rebuild
check "a pass reaches PostgreSQL over TLS" systemctl start preservation-once
