import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { type TenancyDataSourceOptions, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { OnOutbox, Outbox, TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { migration } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { type CitusSandbox, citusSandbox } from '../support/citus';
import { describeWith, sharedCluster, waitFor } from '../support/servers';
import { messageOf, PATIENT } from '../transfer/world';
import { hosted } from './hosted';

const TABLES = ['team', 'person', 'visit'];
const migrations = [
  migration(1, [
    'CREATE TABLE team (id serial PRIMARY KEY, name text UNIQUE, leader int, made timestamptz DEFAULT now(), ratio float8 DEFAULT 0.1 + 0.2)',
    'CREATE TABLE person (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, team int NOT NULL REFERENCES team ON DELETE CASCADE, boss bigint REFERENCES person)',
    'ALTER TABLE team ADD FOREIGN KEY (leader) REFERENCES person',
    "CREATE TABLE visit (person bigint REFERENCES person ON DELETE CASCADE, stay interval DEFAULT '1 day')",
  ]),
];
const ADD_TEAM = `WITH t AS (INSERT INTO team (name) VALUES ($1) RETURNING id) INSERT INTO person (team) SELECT id FROM t RETURNING id, team`;

describeWith(['postgres', 'citus'], 'A tenant on Citus', () => {
  describe.each([true, false])('(as its installer: %s)', (asInstaller) => {
    let box: CitusSandbox;
    beforeEach(async () => {
      box = await citusSandbox({ sharding: true, asInstaller });
    });
    afterEach(() => box.remove());

    it('moves in from one server while it is served, is exported and imported, keeps its outbox, and is not moved out', async () => {
      const host = await hosted(sharedCluster('postgres'));
      const { url, adminUrl, migrationsTransactionMode } = box.source() as Record<string, string>;
      const [id, copy] = [box.id('a'), box.id('copy')];
      const delivered: unknown[] = [];
      class Handler {
        @OnOutbox('hello') handle(payload: unknown) {
          delivered.push(payload);
        }
      }
      const source = {
        ...host.source,
        isolation: 'schema',
        entities: [],
        migrations,
        migrationsRun: true,
        migrationsTransactionMode,
      };
      const app = await start(
        { tenants: [{ id }], dataSources: { default: source as TenancyDataSourceOptions } },
        { imports: [TenancyOutboxModule.forRoot()], providers: [Handler] },
      );
      const transfer = app.app.get(TenantTransfer);
      const sql = (text: string, values?: unknown[], tenant = id) =>
        app.as(tenant, () => app.db.query(text, values));
      const dump = (tenant: string) =>
        Promise.all(TABLES.map((table) => sql(`SELECT * FROM ${table} ORDER BY 1`, [], tenant)));

      let [teams, isMoving] = [0, true];
      async function addTeam() {
        const [{ id: person, team }] = await sql(ADD_TEAM, [`team ${teams++}`]);
        await sql('UPDATE team SET leader = $1 WHERE id = $2', [person, team]);
        await sql('UPDATE person SET boss = $1 WHERE id = 1', [person]);
        await sql('INSERT INTO visit (person) VALUES ($1)', [person]);
        await app.as(id, () => app.app.get(Outbox).add('hello', teams));
      }
      await host.sql(`CREATE SEQUENCE "tenant_${id}".late START 7`, host.admin);
      await addTeam();
      const traffic = (async () => {
        while (isMoving) await addTeam();
      })();
      const onCitus = { default: { isolation: 'schema' as const, url, adminUrl } };
      await transfer
        .move(id, onCitus, { ...PATIENT, dropOld: true })
        .finally(() => (isMoving = false));
      await traffic;
      await addTeam();

      const moved = await dump(id);
      expect(moved.map((rows) => rows.length)).toEqual([teams, teams, teams]);
      expect(moved[0].filter(({ leader }: { leader: unknown }) => leader === null)).toEqual([]);
      expect(await box.workers()).toEqual([[expect.any(String)]]);
      expect(await messageOf(sql('UPDATE team SET leader = 0'))).toMatch(/foreign key/);
      await waitFor('each message', () => new Set(delivered).size === teams);

      await transfer.import(Readable.from([await buffer(await transfer.export(id))]), {
        id: copy,
        dataSources: onCitus,
      });
      expect(await dump(copy)).toEqual(moved);
      await sql(ADD_TEAM, ['next'], copy);
      for (const each of [id, copy])
        expect(await sql("SELECT nextval('late')::int AS n", [], each)).toEqual([{ n: 7 }]);

      expect(await messageOf(transfer.move(id, { default: { isolation: 'database' } }))).toMatch(
        /^TENANT_INVALID.*"person" is on a worker of Citus/,
      );
      expect(await dump(id)).toEqual(moved);
      await app.manager.remove(copy, { drop: true });
      await app.close();
    });
  });
});
