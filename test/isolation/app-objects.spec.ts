// The app's own triggers, views, routines and tables under row isolation on MySQL and MariaDB.
import { JoinColumn, JoinTable, ManyToMany, ManyToOne, PrimaryColumn } from 'typeorm';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import { entity, note, shop } from '../migrations/shop';
import { migration } from '../provisioning/schema';
import { command } from '../support/command';
import { describeWith } from '../support/servers';
import { statementLog } from '../support/statement-log';

const Note = note();
const Label = entity('label', { note: [ManyToOne(() => Note), JoinColumn({ name: 'note' })] });
const TABLES = [
  'ALTER TABLE note ADD number int',
  'ALTER TABLE label ADD note int, ADD FOREIGN KEY (note) REFERENCES note (id)',
  'CREATE TABLE audit (tenant varchar(64), body varchar(100))',
  'CREATE TABLE history (note int, body varchar(100))',
  'CREATE TABLE currency (code char(3) PRIMARY KEY)',
  "INSERT INTO currency VALUES ('EUR')",
  'CREATE VIEW newest AS SELECT max(id) AS id FROM note',
  'CREATE FUNCTION notes() RETURNS int READS SQL DATA RETURN (SELECT count(*) FROM note)',
  'CREATE FUNCTION doubled(n int) RETURNS int DETERMINISTIC RETURN n * 2',
];

// Bodies of triggers that run after an update of a label. `$.` stands for the database.
const CONFINED = [
  'SET @x = NEW.note + doubled(OLD.note)',
  'INSERT INTO audit (tenant, body) VALUES (OLD.tenant, OLD.note)',
  'INSERT INTO history (note, body) SELECT id, body FROM note WHERE id = NEW.note',
  'DELETE FROM history WHERE note = OLD.note',
  'SET @x = (SELECT count(*) FROM currency)',
  'SET @x = (SELECT count(*) FROM note WHERE body > "" AND (tenant = NEW.tenant))',
  'SET @x = (SELECT count(*) FROM label AS l WHERE NEW.note = l.note)',
  'SET @x = (SELECT count(*) FROM note n JOIN label l ON l.note = n.id WHERE n.id = NEW.note)',
  'UPDATE note SET number = (SELECT count(*) FROM label WHERE label.note = note.id) WHERE id = NEW.note',
  `BEGIN IF NEW.id < 0 THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'Can''t update note'; END IF; -- from note
   END`,
];
const UNCONFINED = [
  'SET @x = (SELECT count(*) FROM note)',
  'SET @x = (SELECT count(*) FROM $.`note`)',
  'SET @x = (SELECT count(*) FROM currency, note)',
  'SET @x = (SELECT count(*) FROM (note JOIN currency))',
  'SET @x = (SELECT count(*) FROM note WHERE tenant = NEW.tenant OR TRUE)',
  'SET @x = (SELECT count(*) FROM note WHERE id = NEW.id)',
  'SET @x = (SELECT count(*) FROM note WHERE id = NEW.note + 1)',
  'SET @x = (SELECT count(*) FROM note n, label l WHERE l.tenant = NEW.tenant)',
  'SET @x = (SELECT count(*) FROM note n LEFT JOIN currency ON n.tenant = NEW.tenant)',
  'SET @x = (SELECT id FROM note WHERE tenant = NEW.tenant UNION SELECT id FROM note LIMIT 1)',
  'SET @x = (SELECT max(body) FROM audit)',
  'SET @x = (SELECT max(body) FROM history)',
  'SET @x = (SELECT id FROM newest)',
  'SET @x = notes()',
  'UPDATE note SET number = 0',
  'DELETE FROM audit',
  "BEGIN SET @x = 'can''t'; DELETE FROM note; SET @x = 'won''t'; END",
];

for (const engine of ['mariadb', 'mysql'] as const) {
  describeWith(engine, `the app's own objects under row isolation on ${engine}`, () => {
    async function shopWith(...steps: string[]) {
      const world = await shop(engine, 'row');
      const own = steps.map((step) => step.replaceAll('$.', `${world.database}.`));
      const migrations = [world.first, migration(2, [...TABLES, ...own])];
      return { ...world, source: { entities: [Note, Label], migrations }, sourceOf: world.source };
    }

    it("refuses by name each trigger that would reach other tenants' rows, and no other", async () => {
      const named = (prefix: string, bodies: string[]) =>
        bodies.map(
          (body, at) => `CREATE TRIGGER ${prefix}${at} AFTER UPDATE ON label FOR EACH ROW ${body}`,
        );
      const { serving, source } = await shopWith(
        ...named('good', CONFINED),
        ...named('bad', UNCONFINED),
      );
      const error = (await serving(source).catch((cause: unknown) => cause)) as Error;
      expect(error).toMatchObject({ code: 'ISOLATION_UNSAFE' });
      const refused = [...error.message.matchAll(/the trigger "(\w+)"/g)].map(([, name]) => name);
      expect(refused.sort()).toEqual(UNCONFINED.map((_, at) => `bad${at}`).sort());
    });

    it("numbers each tenant's rows by themselves with a trigger that names the tenant", async () => {
      const { a, b, serving, source } = await shopWith(
        `CREATE TRIGGER numbering BEFORE INSERT ON note FOR EACH ROW
           SET NEW.number = (SELECT count(*) + 1 FROM note WHERE tenant = NEW.tenant)`,
      );
      const { query } = await serving(source);
      await query(a, "INSERT INTO note (body) VALUES ('second')");
      const numbers = (id: string) => query(id, 'SELECT number FROM note ORDER BY id');
      expect(await numbers(a)).toEqual([{ number: 1 }, { number: 2 }]);
      expect(await numbers(b)).toEqual([{ number: 1 }]);
    });

    it('stops a migration before it makes such a trigger beside tenants that are served', async () => {
      const { serving, release, source, root } = await shopWith();
      await serving(source);
      const trigger =
        'CREATE TRIGGER counting BEFORE INSERT ON note FOR EACH ROW SET NEW.number = notes()';
      const next = await release({
        ...source,
        migrations: [...source.migrations, migration(3, trigger)],
      });
      expect((await next.migrate())[0]).toMatch(/ISOLATION_UNSAFE.*"counting".*calls "notes"/);
      expect(await root("SHOW TRIGGERS WHERE `Trigger` = 'counting'")).toEqual([]);
    });

    it('gives each tenant the views and routines on its own rows, and follows their changes', async () => {
      const { a, b, serving, release, source, root } = await shopWith(
        "CREATE VIEW marked (id, text) AS SELECT doubled(n.id), concat(body, ' é''s 🦆') FROM $.note n JOIN newest USING (id)",
        "CREATE PROCEDURE rename_all(text varchar(9)) COMMENT 'it''s' UPDATE $.note SET body = text",
      );
      const { query, bodies } = await serving(source);
      expect(await query(a, 'SELECT text, notes() AS count FROM marked')).toEqual([
        { text: `${a} é's 🦆`, count: 1 },
      ]);
      await query(b, "CALL rename_all('🦆')");
      expect([await bodies(a), await bodies(b)]).toEqual([[a], ['🦆']]);

      const { statements, logger } = statementLog();
      const changes = migration(3, [
        'CREATE OR REPLACE VIEW marked AS SELECT upper(body) AS text FROM note',
        'DROP FUNCTION notes',
        'CREATE FUNCTION notes() RETURNS int READS SQL DATA RETURN (SELECT -count(*) FROM note)',
        'DROP PROCEDURE rename_all',
      ]);
      const next = await release({
        ...source,
        logger,
        migrations: [...source.migrations, changes],
      });
      expect(await next.migrate()).toEqual([]);
      expect(await query(a, 'SELECT *, notes() AS count FROM marked')).toEqual([
        { text: a.toUpperCase(), count: -1 },
      ]);
      await expect(query(a, "CALL rename_all('')")).rejects.toThrow('does not exist');
      statements.length = 0;
      expect(await next.migrate()).toEqual([]);
      expect(statements.filter((sql) => /^(CREATE|DROP|ALTER)/.test(sql))).toEqual([]);
      expect(await root('SELECT notes() AS count')).toEqual([{ count: -2 }]);
    });

    it('lets no routine past the views, and refuses one that the runtime account was granted', async () => {
      const { a, role, serving, release, source, root } = await shopWith(
        "CREATE PROCEDURE dynamic() BEGIN SET @text = 'SELECT * FROM $.note'; PREPARE s FROM @text; EXECUTE s; END",
      );
      const { query } = await serving(source);
      await expect(query(a, 'CALL dynamic()')).rejects.toThrow('denied');
      await root(`GRANT EXECUTE ON FUNCTION notes TO ${role.user}`);
      await expect(release(source)).rejects.toThrow(
        /ISOLATION_UNSAFE[^]*`notes` uses every tenant's rows/,
      );
    });

    it('lets tenants read the look-up tables, and no other table that has no entity', async () => {
      const { a, serving, release, source } = await shopWith(
        'CREATE VIEW codes AS SELECT code FROM currency',
      );
      const { query } = await serving({ ...source, lookupTables: ['currency'] });
      for (const table of ['currency', 'codes'])
        expect(await query(a, `SELECT * FROM ${table}`)).toEqual([{ code: 'EUR' }]);
      await expect(query(a, 'DELETE FROM currency')).rejects.toThrow(/denied|lack rights/);
      await expect(
        release({ ...source, migrationsRun: true, lookupTables: ['audit'] }),
      ).rejects.toThrow(/"audit" holds tenants' rows, but is in lookupTables/);
      for (const table of ['audit', 'history'])
        await expect(query(a, `SELECT * FROM ${table}`)).rejects.toThrow("doesn't exist");
    });

    it('checks relations between tables of other collations and character sets', async () => {
      const { a, b, release, sourceOf, root } = await shopWith();
      const Tag = entity('tag', { id: [PrimaryColumn('varchar')] });
      const loose = { createForeignKeyConstraints: false };
      const Post = entity('post', {
        tag: [ManyToOne(() => Tag, loose), JoinColumn({ name: 'tag' })],
        tags: [
          ManyToMany(() => Tag, loose),
          JoinTable({
            name: 'post_tag',
            joinColumn: { name: 'post' },
            inverseJoinColumn: { name: 'tag' },
          }),
        ],
      });
      const source = {
        entities: [Tag, Post],
        migrations: [
          migration(1, [
            'CREATE TABLE tag (id varchar(9) PRIMARY KEY, tenant varchar(64) NOT NULL) COLLATE utf8mb4_general_ci',
            'CREATE TABLE post (id int PRIMARY KEY, tenant varchar(64) NOT NULL, tag varchar(9)) COLLATE utf8mb4_unicode_ci',
            'CREATE TABLE post_tag (post int, tag varchar(9)) COLLATE latin1_german1_ci',
          ]),
        ],
      };
      const app = await release({ ...source, migrationsRun: true });
      await app.query(a, "INSERT INTO tag (id) VALUES ('é')");
      await app.query(a, "INSERT INTO post (id, tag) VALUES (1, 'é')");
      await app.query(a, "INSERT INTO post_tag VALUES (1, 'é')");
      expect(await app.query(a, 'SELECT tag FROM post_tag')).toEqual([{ tag: 'é' }]);
      expect(await app.query(b, 'SELECT tag FROM post_tag')).toEqual([]);
      await expect(app.query(b, "INSERT INTO post (id, tag) VALUES (2, 'é')")).rejects.toThrow(
        'own tenant',
      );

      const examine = async () =>
        (
          await command(
            doctor,
            '',
            {},
            { tenants: [{ id: a }], dataSources: { default: sourceOf(source) } },
          )
        ).text;
      await root('ALTER TABLE post CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_general_ci');
      expect(await app.migrate()).toEqual([]);
      await root('ALTER TABLE post CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_spanish_ci');
      expect(await examine()).toMatch(
        /failed +policies[^]*fails each write to "post": Illegal mix/,
      );
      expect(await app.migrate()).toEqual([]);
      expect(await examine()).not.toMatch(/failed +policies/);
      await app.query(a, "INSERT INTO post (id, tag) VALUES (2, 'é')");
    });

    it('boots with no failed query, and signs a tenant up with no adminUrl', async () => {
      const { serving, release, source, id } = await shopWith();
      await serving(source);
      const failed: unknown[] = [];
      const logger = {
        ...statementLog().logger,
        logQueryError: (error: unknown) => failed.push(error),
      };
      await release({ ...source, logger, migrationsRun: true });
      const { manager, query, bodies } = await release({ ...source, logger, adminUrl: undefined });
      await manager.create({ id: 'new' });
      await query('new', "INSERT INTO note (body) VALUES ('own')");
      expect(await bodies('new')).toEqual(['own']);
      expect(failed).toEqual([]);
      await expect(
        manager.create({ id: id('big'), dataSources: { default: { isolation: 'database' } } }),
      ).rejects.toThrow('Set adminUrl');
    });

    it("gives a tenant's new database the collation of the data source's own", async () => {
      const { release, root, database, id } = await shopWith();
      await root(`ALTER DATABASE ${database} COLLATE latin1_german2_ci`);
      const { manager, query } = await release({ migrationsRun: true });
      for (const isolation of ['database', 'schema'] as const) {
        await manager.create({ id: id(isolation), dataSources: { default: { isolation } } });
        expect(await query(id(isolation), 'SELECT collation(max(body)) AS name FROM note')).toEqual(
          [{ name: 'latin1_german2_ci' }],
        );
      }
    });

    if (engine === 'mariadb') {
      it('lets row tenants take numbers from a sequence', async () => {
        const { a, b, serving, source } = await shopWith(
          'CREATE SEQUENCE numbers',
          'ALTER TABLE note MODIFY number int DEFAULT (NEXTVAL(numbers))',
          'CREATE FUNCTION next_number() RETURNS int DETERMINISTIC RETURN NEXT VALUE FOR numbers',
        );
        const { query } = await serving(source);
        const ways = [
          'number FROM note',
          'NEXTVAL(numbers)',
          'NEXT VALUE FOR `numbers`',
          'next_number()',
          "'nextval(numbers)'",
        ];
        const values: string[] = [];
        for (const [at, way] of ways.entries())
          values.push(String(Object.values((await query(at % 2 ? a : b, `SELECT ${way}`))[0])));
        expect(values).toEqual(['2', '3', '4', '5', 'nextval(numbers)']);
      });
    }
  });
}
