# What a case's script may use. It runs in an empty directory, with $CASES set to this one and the
# built programs on its PATH. Whatever it leaves running is killed.

why() { "$WAITSCOPE" why --format json $OPTIONS "$@" >findings.json; }

await() { until "$@" >/dev/null 2>&1; do sleep 0.05; done; }

# Starts an HTTP server that takes $1 seconds to reply, and sets $port.
upstream() {
    python3 "$CASES/service.py" serve "$1" port 2>/dev/null &
    await test -e port
    port=$(cat port)
}

# Starts nginx before that server, with two clients that pause for $1 seconds, and sets $master.
proxy() {
    cat >nginx.conf <<CONF
daemon off; user root; pid nginx.pid; error_log stderr; worker_processes 2; events {}
http {
    access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server { listen unix:nginx.sock; location / { proxy_pass http://127.0.0.1:$port; } }
}
CONF
    nginx -e stderr -p . -c nginx.conf &
    master=$!
    await test -e nginx.sock
    for _ in 1 2; do
        python3 -c "import socket, time
client = socket.socket(socket.AF_UNIX); client.connect('nginx.sock')
while client.send(b'GET / HTTP/1.1\r\nHost: x\r\n\r\n') and client.recv(999): time.sleep($1)" &
    done
}

# Starts PostgreSQL, which refuses to run as root, and sets $master.
postgres() {
    PATH=$(echo /usr/lib/postgresql/*/bin | cut -d' ' -f1):$PATH
    export PGHOST=$PWD/pg PGUSER=postgres
    install -d -o nobody pg
    nobody="setpriv --reuid=nobody --regid=nogroup --clear-groups"
    $nobody initdb -D pg -U postgres -A trust --no-sync >/dev/null
    $nobody postgres -D pg -h '' -k "$PGHOST" 2>/dev/null &
    master=$!
    # Its backends leave the process group.
    trap 'kill -QUIT $master; wait $master' EXIT
    await pg_isready
}

# Makes a cgroup that allows $1 percent of a CPU, and sets $cgroup.
quota() {
    if [ -e /sys/fs/cgroup/cpu/cpu.cfs_quota_us ]; then
        cgroup=/sys/fs/cgroup/cpu/waitscope-score-$$ file=cpu.cfs_quota_us
    else
        cgroup=/sys/fs/cgroup/waitscope-score-$$ file=cpu.max
        echo +cpu >/sys/fs/cgroup/cgroup.subtree_control
    fi
    mkdir $cgroup
    trap 'rmdir $cgroup' EXIT
    echo "${1}000" >$cgroup/$file
}
