// The old rows of a row tenant that has moved block no one, and are still all there.

import { TenantDataSources, type TransferProgress } from 'nestjs-typeorm-tenancy';
import { MysqlWriter } from '../../libs/tenancy/src/engines/mysql/transfer/writer';
import { PostgresWriter } from '../../libs/tenancy/src/engines/postgres/transfer/writer';
import { TableReader } from '../../libs/tenancy/src/engines/transfer/table-reader';
import { migration } from '../provisioning/schema';
import { newScene } from './scene';
import { describeMoves, messageOf } from './world';

afterEach(() => jest.restoreAllMocks());

const at = (step: TransferProgress['step'], work: () => unknown) => ({
  onProgress: (progress: TransferProgress) => void (progress.step === step && work()),
});

describeMoves('The old rows of a row tenant', (engine) => {
  const isPostgres = engine === 'postgres';
  const tenant = isPostgres ? '"tenantId"' : 'tenantId';
  const TABLES = ['note', 'member', 'badge', 'login', 'audit'];
  const audit = "INSERT INTO audit VALUES ('no one')";
  const ddl = [
    'CREATE TABLE country (code varchar(2) PRIMARY KEY)',
    "INSERT INTO country VALUES ('NL'), ('PT')",
    ...(isPostgres ? ["CREATE TYPE mood AS ENUM ('calm')"] : []),
    `CREATE TABLE member (id int PRIMARY KEY, ${tenant} varchar(64) NOT NULL, country varchar(2), meta json,
       ratio float, mood ${isPostgres ? 'mood' : "enum('calm')"}, data ${isPostgres ? 'bytea' : 'blob'},
       FOREIGN KEY (country) REFERENCES country (code))`,
    'CREATE TABLE badge (member int NOT NULL, FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE)',
    `CREATE TABLE login (id int PRIMARY KEY, ${tenant} varchar(64) NOT NULL, email varchar(64))`,
    `CREATE UNIQUE INDEX login_email ON login (${isPostgres ? 'lower(email)' : 'email'})`,
    `CREATE TABLE audit (${tenant} varchar(64))`,
    ...(isPostgres
      ? [
          `CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${audit}; RETURN NULL; END $$`,
          'CREATE TRIGGER audit AFTER INSERT OR DELETE ON member FOR EACH ROW EXECUTE FUNCTION audit()',
        ]
      : ['INSERT', 'DELETE'].map(
          (event) => `CREATE TRIGGER on_${event} AFTER ${event} ON member FOR EACH ROW ${audit}`,
        )),
  ];

  async function prepared() {
    const seed = ["INSERT INTO note (text) VALUES ('a')"];
    const scene = await newScene(engine, { isolation: 'row', ddl, seed });
    const { id, host } = scene;
    await scene.manager.create({ id: `${id}_b` });
    await host.sql(`INSERT INTO member VALUES (1, '${id}', 'NL', '{"a": 1.5}', 0.123456789, 'calm', 'it''s'),
        (2, '${id}_b', 'PT', NULL, NULL, NULL, NULL);
      INSERT INTO badge VALUES (1), (1), (2); INSERT INTO login VALUES (1, '${id}', 'a@b.c')`);
    const dump = () =>
      Promise.all(TABLES.map((table) => host.sql(`SELECT * FROM ${table} ORDER BY 1`)));
    const here = isPostgres ? "'public'" : 'DATABASE()';
    const kept = async () =>
      (
        await host.sql(
          `SELECT table_name AS name FROM information_schema.tables WHERE table_schema = ${here} AND table_name LIKE 'tenancy_rows%'`,
        )
      ).map(({ name }) => String(name));
    const leave = (more = {}) => scene.move('database', { dropOld: false, ...more });
    const goBack = () => scene.manager.create({ id }, { adopt: true });
    return { ...scene, dump, kept, leave, goBack, before: await dump() };
  }

  it('block no one, and go back only while they fit', async () => {
    const { id, host, manager, dump, kept, leave, goBack, before, ...scene } = await prepared();
    if (isPostgres)
      await host.sql('ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC', host.admin);
    expect((await leave())[0]?.warning).toBeUndefined();
    expect(await dump()).toEqual([before[0], [before[1]?.[1]], [{ member: 2 }], [], before[4]]);
    expect(await kept()).toHaveLength(3);
    for (const name of await kept())
      expect(await scene.sql(`SELECT * FROM ${name}`, `${id}_b`).catch(() => [])).toEqual([]);
    expect(await messageOf(scene.move('row'))).toMatch(/is not empty/);

    await manager.remove(id);
    await host.sql('DELETE FROM note');
    expect(await messageOf(manager.create({ id }))).toMatch(/already holds data/);
    await host.sql(`INSERT INTO note VALUES ('${id}', 'a')`);
    await host.sql(`INSERT INTO login VALUES (2, '${id}_b', 'a@b.c')`);
    expect(await messageOf(goBack())).toMatch(/cannot be put back.*login_email/);
    await host.sql("DELETE FROM login; DELETE FROM country WHERE code = 'NL'");
    expect(await messageOf(goBack())).toMatch(/cannot be put back.*country/);
    expect((await dump())[1]).toHaveLength(1);

    await host.sql("INSERT INTO country VALUES ('NL')");
    await goBack();
    expect(await dump()).toEqual(before);
    expect(await kept()).toEqual([]);
    expect(await scene.read(id)).toEqual(['a']);
  });

  it("are in no other tenant's way, and do not go back after a migration", async () => {
    const { id, manager, kept, leave, ...scene } = await prepared();
    await leave();
    const other = `${id}_b`;
    await scene.transfer.move(other, scene.place('database', other), {
      dropOld: true,
      maxPauseMs: 8_000,
    });
    await manager.remove(id);
    const later = await scene.instance({
      migrations: [...scene.migrations, migration(3, ['UPDATE member SET ratio = ratio * 100'])],
    });
    expect(await messageOf(later.manager.create({ id }, { adopt: true }))).toMatch(
      /cannot be put back.*migrated or changed after the move.* the rows of (member|badge|login)/,
    );
    expect(await kept()).toHaveLength(3);

    await later.manager.create({ id, dataSources: scene.place('database') }, { adopt: true });
    await later.manager.remove(id, { drop: true });
    expect(await kept()).toEqual([]);
  });

  it('are in no report', async () => {
    const { host, cluster, instance, kept, leave } = await prepared();
    await leave();
    const { app } = await instance({
      reportingUrl: host.urlOf(await cluster.createRole('report')),
    });
    const read = `SELECT c0 FROM ${(await kept())[0]}`;
    const report = app
      .get(TenantDataSources)
      .acrossTenants('a test', (manager) => manager.query(read), { rowTenantsOnly: true });
    expect(await report).toEqual([]);
  });

  it('are set aside by a clean-up if the move could not, and deleted with dropOld', async () => {
    const { id, host, transfer, dump, kept, leave, before } = await prepared();
    const { prototype } = isPostgres ? PostgresWriter : MysqlWriter;
    const fail = () => jest.spyOn(prototype, 'flush').mockRejectedValueOnce(new Error('It broke'));
    expect((await leave(at('cleaningUp', fail)))[0]?.warning).toMatch(/clean up: It broke/);
    expect(await dump()).toEqual(before);
    await transfer.cleanUp(id);
    await host.sql("DELETE FROM country WHERE code = 'NL'; DELETE FROM note");
    expect(await kept()).toHaveLength(3);
    expect(await transfer.cleanUp(id, { dropOld: true })).toMatchObject([{ status: 'dropped' }]);
    expect(await kept()).toEqual([]);
  });

  it('stay in place, and need force, if the comparison after the switch fails', async () => {
    const { id, transfer, move, dump, before } = await prepared();
    const fail = () =>
      jest.spyOn(TableReader.prototype, 'checksums').mockRejectedValue(new Error('It broke'));
    expect(await move('database', at('cleaningUp', fail))).toMatchObject([
      { droppedOld: false, warning: expect.stringMatching(/could not be compared: It broke/) },
    ]);
    await transfer.cleanUp(id);
    expect(await messageOf(transfer.cleanUp(id, { dropOld: true }))).toMatch(/--force/);
    expect(await dump()).toEqual(before);
  });

  it('are not set aside while a row of another refers to one', async () => {
    const { id, host, transfer, dump, leave, before } = await prepared();
    const fail = () =>
      jest.spyOn(TableReader.prototype, 'count').mockRejectedValueOnce(new Error('It broke'));
    await leave(at('cleaningUp', fail));
    await host.sql(
      `CREATE TABLE fan (${tenant} varchar(64), member int, FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE);
       INSERT INTO fan VALUES ('${id}_b', 1)`,
      host.admin,
    );
    expect(await messageOf(transfer.cleanUp(id))).toMatch(/"fan" has a row that refers to an old/);
    expect(await dump()).toEqual(before);
  });

  it('are compared and deleted if the move is cancelled too late', async () => {
    const { move } = await prepared();
    const stop = new AbortController();
    const options = { signal: stop.signal, maxPauseMs: 20_000 };
    expect(
      await move('database', { ...options, ...at('switching', () => stop.abort()) }),
    ).toMatchObject([{ status: 'moved', droppedOld: true }]);
  });
});
