# shellcheck shell=bash disable=SC2016
# A migration with --create that is cut.

# Runs the command that the last error gave, with `migrate_via`.
resume_as_told() {
    local node identity

    node=$(sed -n 's/.*To resume, migrate to \([^ ]*\) with --delta --force.*/\1/p' err | tr -d "'")
    identity=$(sed -n 's/.* with the identity \([^ ]*\)\. To resume.*/\1/p' err)
    exits 0 migrate_via '"$@"' --delta --force disk "$node"
    cmp disk "${node#host:}"
    equal "$identity" "$(nsclone probe --json "${node#host:}" | jq -r .identity)"
}

test_a_cut_migration_names_its_namespace_and_is_resumed() { # any kernel
    local controller cut='dd bs=64K count=4500K iflag=count_bytes status=none | "$@"'

    start target plain,empty,management
    controller=$(emu_controller target)
    head -c 6M /dev/urandom >disk
    exits 1 migrate_via "$cut" --create disk "host:$controller"
    says "which stays if the copy is cut" "to delete it, run on the receiving host: nvme delete-ns $controller -n 1"
    resume_as_told

    # A receiver that is killed can say nothing, so the sender has to.
    exits 1 migrate_via 'echo $$ >receiver; exec "$@"' --create --live --on-pause 'kill -9 "$(cat receiver)"' disk "host:$controller"
    says "to delete it, run on host: nvme delete-ns $controller -n 2"
    resume_as_told
    counts target creates=2 deletes=0
}
