// Runs the commands of docs/backups.md, and restores into a database whose roles are all new.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { Column, JoinColumn, ManyToOne } from 'typeorm';
import { findPostgres } from '../../scripts/servers/find-postgres';
import { migration } from '../provisioning/schema';
import { describeWith } from '../support/servers';
import { entity, note, type Shop, shop } from './shop';

const Note = note({ email: [Column('varchar', { nullable: true })] });
const Label = entity('label', { note: [ManyToOne(() => Note), JoinColumn({ name: 'note' })] });

function appOf({ first }: Shop, ...more: string[]) {
  const link = [
    'ALTER TABLE label ADD note int',
    'ALTER TABLE label ADD FOREIGN KEY (note) REFERENCES note (id)',
  ];
  return { entities: [Note, Label], migrations: [first, migration(2, [...link, ...more])] };
}

type App = Awaited<ReturnType<Shop['release']>>;

async function fill(app: App, ids: string[]) {
  for (const id of ids) await app.query(id, 'INSERT INTO label (note) SELECT id FROM note');
}

/** The tenant reads its own rows and no others, and can add to them. */
async function expectWorking(app: App, id: string, body = id) {
  await app.query(id, "INSERT INTO note (body) VALUES ('new')");
  expect(await app.bodies(id)).toEqual([body, 'new']);
  await app.query(id, "INSERT INTO label (note) SELECT id FROM note WHERE body = 'new'");
  expect(await app.query(id, 'SELECT id FROM label')).toHaveLength(2);
}

describeWith(['postgres', 'pgDump'], 'backups of PostgreSQL', () => {
  const tool = (name: string, args: string[], options: { input?: Buffer; as?: string } = {}) =>
    execFileSync(join(findPostgres()!.folder, 'bin', name), args, {
      input: options.input,
      env: { ...process.env, PGOPTIONS: options.as && `-c ${options.as}` },
    });
  const dump = (url: string, as: string, ...args: string[]) =>
    tool('pg_dump', ['--enable-row-security', '--format=custom', ...args, url], { as });
  const restore = (url: string, input: Buffer, as?: string, ...args: string[]) =>
    tool('pg_restore', ['--no-owner', '--no-acl', '--single-transaction', ...args, '-d', url], {
      input,
      as,
    });
  const CITEXT = ['CREATE EXTENSION IF NOT EXISTS citext', 'ALTER TABLE note ADD email citext'];

  it("fail if they would have none of the row tenants' rows", async () => {
    const live = await shop('postgres', 'row');
    const app = await live.serving(appOf(live));
    const dumpAsNoOne = () => tool('pg_dump', ['--enable-row-security', live.adminUrl]);
    const advice = /would have none of the tenants' rows.*tenancy.admin=on/;
    expect(dumpAsNoOne).toThrow(advice);

    // The function as an earlier release made it.
    await live.asAdmin(`CREATE OR REPLACE FUNCTION tenancy_is_admin() RETURNS boolean LANGUAGE plpgsql IMMUTABLE
      AS $$ BEGIN RETURN (current_setting('tenancy.admin', true) = 'on') IS TRUE; END $$`);
    expect(dumpAsNoOne().toString()).toMatch(/COPY public.note .*\n\\\./);
    await app.migrate();
    expect(dumpAsNoOne).toThrow(advice);
  });

  it.each(['schema', 'row'] as const)(
    'of everything give a working copy, under %s isolation',
    async (isolation) => {
      const [live, copy] = [await shop('postgres', isolation), await shop('postgres', isolation)];
      const { a, b } = live;
      await live.asAdmin('CREATE EXTENSION unaccent');
      await fill(await live.serving(appOf(live, ...CITEXT)), [a, b]);
      restore(copy.adminUrl, dump(live.adminUrl, 'tenancy.admin=on'));
      const app = await copy.release(appOf(live, ...CITEXT), { tenants: [{ id: a }, { id: b }] });
      expect(await app.migrate()).toEqual([]);
      for (const id of [a, b]) await expectWorking(app, id);
      expect(await app.query(a, "SELECT unaccent('É')::citext = 'e' AS same")).toEqual([
        { same: true },
      ]);
    },
  );

  it.each(['database', 'schema', 'row'] as const)(
    'of one tenant bring it back, under %s isolation',
    async (isolation) => {
      const live = await shop('postgres', isolation);
      const { a, b, adminUrl, owner, cluster, asAdmin } = live;
      const app = await live.serving(appOf(live, ...CITEXT));
      await fill(app, [a, b]);
      if (isolation === 'row') {
        const as = `tenancy.tenant_id=${a}`;
        const saved = dump(
          adminUrl,
          as,
          '--data-only',
          '--inserts',
          '-t',
          'note',
          '-t',
          'label',
          '--exclude-table-data=*_seq',
        );
        await app.query(a, 'DELETE FROM label; DELETE FROM note');
        await app.query(
          b,
          "INSERT INTO note (body) VALUES ('later'); DELETE FROM note WHERE body = 'later'",
        );
        restore(adminUrl, saved, as, '--enable-row-security');
      } else if (isolation === 'schema') {
        const saved = dump(adminUrl, 'tenancy.admin=on', `--schema=tenant_${a}`);
        await asAdmin(`DROP SCHEMA tenant_${a} CASCADE`);
        restore(adminUrl, saved);
      } else {
        const url = cluster.primary.url({ database: `tenant_${a}`, ...owner });
        const saved = dump(url, 'tenancy.admin=on');
        await live.root(`DROP DATABASE tenant_${a} WITH (FORCE)`);
        await asAdmin(`CREATE DATABASE tenant_${a}`);
        restore(url, saved);
      }
      expect(await app.migrate()).toEqual([]);
      for (const id of [a, b]) await expectWorking(app, id);
    },
  );
});

describeWith(['mariadb', 'mariadbDump'], 'backups of MariaDB', () => {
  const tool = (name: string, { adminUrl }: Shop, args: string[], input?: string) => {
    const { hostname, port, username, password } = new URL(adminUrl);
    const login = ['--no-defaults', `--host=${hostname}`, `--port=${port}`, `--user=${username}`];
    return execFileSync(name, [...login, ...args], {
      input,
      env: { ...process.env, MYSQL_PWD: password },
      encoding: 'utf8',
    });
  };
  const dump = (from: Shop, ...args: string[]) =>
    tool('mariadb-dump', from, ['--single-transaction', ...args]).replace(
      /DEFINER=`[^`]*`@`[^`]*`/g,
      '',
    );
  const EMAIL = 'ALTER TABLE note ADD email varchar(255)';

  it('of everything give a working copy under another name, under row isolation', async () => {
    const [live, copy] = [await shop('mariadb', 'row'), await shop('mariadb', 'row')];
    const { a, b } = live;
    const trigger =
      'CREATE TRIGGER own BEFORE INSERT ON note FOR EACH ROW SET NEW.email = NEW.tenant';
    await fill(await live.serving(appOf(live, EMAIL, trigger)), [a, b]);
    const saved = dump(live, '--routines', live.database);
    expect(await live.root('SELECT id FROM note')).toHaveLength(2);
    await live.root(`DROP DATABASE ${live.database}_rows; DROP DATABASE ${live.database}`);
    tool('mariadb', copy, [copy.database], saved);
    const source = { ...appOf(live, EMAIL, trigger), migrationsRun: true };
    const app = await copy.release(source, { tenants: [{ id: a }, { id: b }] });
    for (const id of [a, b]) await expectWorking(app, id);
    expect(await app.query(a, 'SELECT DISTINCT email FROM note')).toEqual([{ email: a }]);
  });

  it.each(['schema', 'row'] as const)(
    'of one tenant bring it back, under %s isolation',
    async (isolation) => {
      const live = await shop('mariadb', isolation);
      const { a, b, database, root } = live;
      const app = await live.serving(appOf(live, EMAIL));
      await fill(app, [a, b]);
      if (isolation === 'row') {
        const saved = dump(
          live,
          '--no-create-info',
          '--skip-triggers',
          '--skip-add-locks',
          '--skip-disable-keys',
          `--where=tenant='${a}'`,
          database,
          'note',
          'label',
        );
        for (const table of ['label', 'note']) await app.query(a, `DELETE FROM ${table}`);
        tool('mariadb', live, [database], saved);
      } else {
        const saved = dump(live, '--routines', `tenant_${a}`);
        for (const verb of ['DROP', 'CREATE']) await root(`${verb} DATABASE tenant_${a}`);
        tool('mariadb', live, [`tenant_${a}`], saved);
      }
      expect(await app.migrate()).toEqual([]);
      for (const id of [a, b]) await expectWorking(app, id);
    },
  );
});
