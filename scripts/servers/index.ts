import type { OwnedCluster } from './cluster';
import type { Engine } from './endpoint';
import { startMariadb } from './mariadb';
import { startMysql } from './mysql';
import { startPostgres } from './postgres';
import type { ClusterOptions } from './start-servers';

export { BROKER_PORTS } from './brokers';
export { Cluster, type ClusterAddress, type OwnedCluster, type Role } from './cluster';
export type { ClusterServer, ClusterServer as Replica } from './cluster-server';
export type { Endpoint, Engine, Login } from './endpoint';
export { freePort } from './free-port';
export { type KafkaBroker, startKafka } from './kafka';
export { type NodeService, startNodeService } from './node-service';
export { type PgBouncer, startPgBouncer } from './pgbouncer';
export { Relay } from './relay';
export type { Server } from './server';
export { waitFor } from './wait-for';

const STARTERS = { postgres: startPostgres, mariadb: startMariadb, mysql: startMysql };

/** Starts a primary and its replicas on free loopback ports, with their data in a temporary folder. */
export function startCluster(engine: Engine, options: ClusterOptions = {}): Promise<OwnedCluster> {
  return STARTERS[engine](options);
}
