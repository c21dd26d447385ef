#!/bin/sh
# The postgres image runs this once, when it creates the primary's data.
echo 'host replication replicator all scram-sha-256' >>"$PGDATA/pg_hba.conf"
