import {
  describeEachEngine,
  describeWith,
  type Endpoint,
  type OwnedCluster,
  sharedCluster,
  startCluster,
  startPgBouncer,
} from './servers';

describeEachEngine('The shared cluster', (engine) => {
  const cluster = sharedCluster(engine);

  it('replicates, and refuses even the superuser a write on the replica', async () => {
    const database = await cluster.createDatabase('shared');
    const sql = 'CREATE TABLE note (id int); INSERT INTO note VALUES (1); SELECT id FROM note';
    expect(await cluster.primary.query(sql, [], { database })).toEqual([{ id: 1 }]);
    await cluster.waitUntilCaughtUp();

    const onReplica = (text: string) => cluster.replica.query(text, [], { database });
    expect(await onReplica('SELECT id FROM note')).toEqual([{ id: 1 }]);
    await expect(onReplica('INSERT INTO note VALUES (2)')).rejects.toThrow(/read-only/);
  });

  it('checks passwords, and gives a new role no privileges', async () => {
    const role = await cluster.createRole('plain');
    const login = { ...role, database: engine === 'postgres' ? 'postgres' : '' };
    const { primary, replica } = cluster;
    const refused = /password authentication failed|Access denied/;

    expect(await replica.query('SELECT 1 AS one', [], login)).toEqual([{ one: 1 }]);
    await expect(primary.query('CREATE DATABASE mine', [], login)).rejects.toThrow(/denied/);
    await expect(primary.query('SELECT 1', [], { ...login, password: 'x' })).rejects.toThrow(
      refused,
    );
    await expect(primary.query('SELECT 1', [], { password: 'x' })).rejects.toThrow(refused);
  });
});

describeEachEngine('A private cluster', (engine) => {
  let cluster: OwnedCluster;
  const idsOn = async (server: Endpoint) =>
    (await server.query('SELECT id FROM note')).map(({ id }) => id);

  beforeAll(async () => {
    cluster = await startCluster(engine, { replicas: 2 });
    await cluster.primary.query('CREATE TABLE note (id int); INSERT INTO note VALUES (0)');
  });
  beforeEach(async () => {
    await cluster.primary.query('UPDATE note SET id = 1');
    await cluster.waitUntilCaughtUp();
  });
  afterAll(() => cluster.stop());

  it('holds back a paused replica, and no other, until it is resumed', async () => {
    await cluster.replica.pauseReplay();
    await cluster.primary.query('UPDATE note SET id = 2');
    await cluster.waitUntilCaughtUp();
    expect(await Promise.all(cluster.replicas.map(idsOn))).toEqual([[1], [2]]);

    await cluster.replica.resumeReplay();
    await cluster.replica.waitUntilCaughtUp();
    expect(await idsOn(cluster.replica)).toEqual([2]);
  });

  it.each(['replica', 'primary'] as const)('replicates after the %s restarts', async (name) => {
    await cluster[name].stop();
    await expect(idsOn(cluster[name])).rejects.toMatchObject({ code: 'ECONNREFUSED' });

    await cluster[name].start();
    await cluster.primary.query('UPDATE note SET id = 3');
    await cluster.replica.waitUntilCaughtUp();
    expect(await idsOn(cluster.replica)).toEqual([3]);
  });
});

describeWith(['postgres', 'pgbouncer'], 'PgBouncer', () => {
  it('shares one backend among the clients of a role that was created after it started', async () => {
    const cluster = sharedCluster('postgres');
    const pgbouncer = await startPgBouncer(cluster.primary, { poolSize: 1 });
    try {
      const database = await cluster.createDatabase('pooled');
      const login = { database, ...(await cluster.createRole('pooled')) };
      const sql = 'SELECT pg_backend_pid() AS pid, current_user, current_database()';
      const ask = (as = login) => pgbouncer.query(sql, [], as);

      const [first, ...others] = await Promise.all([ask(), ask(), ask()]);
      expect(first).toMatchObject([{ current_user: login.user, current_database: database }]);
      expect(others).toEqual([first, first]);
      await expect(ask({ ...login, password: 'x' })).rejects.toThrow(/authentication failed/);
    } finally {
      await pgbouncer.remove();
    }
  });
});
