# shellcheck shell=bash disable=SC2154
# A database that is migrated while it is busy.

# Debian keeps the server's programs out of PATH.
need_postgres() {
    postgres_programs=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
    [[ -x $postgres_programs/postgres ]] || skip "postgresql is not installed"
    PATH=$postgres_programs:$PATH
    need initdb pg_ctl pgbench pg_amcheck psql setpriv
}

# The server refuses to run as root.
as_nobody() {
    setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"
}

# start_server DIRECTORY   on a socket in the folder `sockets`, and on no network
start_server() {
    defer as_nobody "$postgres_programs/pg_ctl" -s -D "$PWD/$1" -m immediate stop
    as_nobody pg_ctl -s -w -t 300 -D "$PWD/$1" -l "$PGHOST/log" -o "-c listen_addresses= -k $PGHOST" start
}

query() {
    psql -XAtc "$1"
}

transactions() {
    query 'SELECT count(*) FROM pgbench_history'
}

is_under_load() {
    (($(transactions) > 0))
}

test_postgresql_moves_under_pgbench() {
    local before after moved began

    need_root
    need_postgres
    two_hosts
    chmod 755 .
    install -d -o nobody sockets
    export PGHOST=$PWD/sockets PGPORT=5432 PGUSER=nobody PGDATABASE=postgres

    truncate -s 400M disk
    mkfs.ext4 -q disk
    attach disk
    mount_at mounted "$loop"
    defer fsfreeze -u "$PWD/mounted"
    install -d -o nobody mounted/db
    as_nobody initdb --no-sync --data-checksums --auth=trust --wal-segsize=1 -D "$PWD/mounted/db" >/dev/null
    start_server mounted/db
    query 'CREATE EXTENSION amcheck'
    pgbench -qi -s 2
    in_background pgbench -n -c 4 -T 600
    await is_under_load

    # The rate makes the first pass last some seconds. No hook stops the database.
    before=$(transactions)
    began=$(query 'SELECT localtimestamp')
    exits 0 near "$NSCLONE" migrate --live --throttle --max-pause 5s --map fs --rate 30M --json --rsh "$ssh" "$loop" "192.0.2.2:$PWD/target"
    after=$(transactions)
    json '.tracker == "ebpf" and .passes >= 3 and .inconsistent == false'
    kill -0 "$pid"
    end_job "$pid" || true
    as_nobody pg_ctl -s -D "$PWD/mounted/db" -m immediate stop

    e2fsck -fn target
    mount_at copy -o loop target
    rm copy/db/postmaster.pid sockets/log
    start_server copy/db
    grep -q "redo done" sockets/log
    pg_amcheck --heapallindexed --parent-check
    equal "$(query 'SELECT count(*) FROM pgbench_accounts')" 200000
    equal "$(query 'SELECT count(DISTINCT total), count(total) FROM (
        SELECT sum(abalance) AS total FROM pgbench_accounts UNION ALL SELECT sum(tbalance) FROM pgbench_tellers
        UNION ALL SELECT sum(bbalance) FROM pgbench_branches UNION ALL SELECT sum(delta) FROM pgbench_history) AS totals')" "1|4"

    # Transactions ran during the passes, and reached the copy.
    moved=$(transactions)
    ((before < moved && moved <= after)) || die "the copy has $moved transactions, and the source went from $before to $after"
    equal "$(query "SELECT max(mtime) > timestamp '$began' + interval '1 second' FROM pgbench_history")" t
}
