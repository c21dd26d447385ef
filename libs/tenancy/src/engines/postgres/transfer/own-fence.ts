// The fence of a tenant's own schema or database on PostgreSQL. Its tables give their names to views
// that refuse, and its sequences are used up. The comment on the function that refuses has the
// statements that give the sequences and the foreign keys back.
import { MOVED } from '../../fence';
import type { Sequence } from '../../inventory';
import { keptName } from '../../library-objects';
import { nameOf, type Table, type TableName } from '../../transfer/tables';
import type { FenceKeeper } from '../../transfer/transfer-engine';
import { DML } from '../grants';
import { IS_OWNED, jsonRows, relations, tableName } from '../inventory';
import { anonymousBlock, whenUnlocked } from '../locking';
import { SUPPORT_SCHEMA } from '../names';
import { identifier, literal } from '../quoting';
import { IS_ADMIN } from '../row-policies';
import { PostgresFence, raise, TRIGGER } from './fence';

type Relation = TableName & { kind: string; owner: string };

export class OwnFence extends PostgresFence implements FenceKeeper {
  readonly #check = this.reader.fullName({ name: 'tenancy_moved' });
  readonly #refuse = this.reader.fullName({ name: TRIGGER });
  #fenced: Relation[] = [];
  #sequences: readonly Sequence[] = [];
  #mayRead = '';
  #runtimeRole: string | undefined;

  async install(_id: string, tables: readonly Table[], sequences: readonly Sequence[]) {
    const { link } = this.reader;
    const shared = [...link.layout.shared].filter(({ schema }) => schema === link.placement.schema);
    const names = [
      ...tables.flatMap((table) => [table, ...(table.partitions ?? [])]),
      ...sequences.flatMap(({ relation }) => relation ?? []),
    ].map(nameOf);
    // Views are among them, since they would go on reading the renamed tables.
    this.#fenced = (await this.#relations()).filter((each) =>
      'vm'.includes(each.kind)
        ? !shared.some(({ tableName }) => tableName === nameOf(each))
        : names.includes(nameOf(each)),
    );
    this.#sequences = sequences;
    const [[admin] = []] = await this.reader.rows('SELECT quote_ident(current_user)');
    const runtime = (this.#runtimeRole = await link.runtimeRole()) ?? admin;
    // Where one role is both, a schema tenant's search path tells the app from an operator.
    const isOperator =
      link.placement.isolation === 'schema'
        ? `current_setting('search_path') NOT LIKE '%${SUPPORT_SCHEMA}%'`
        : `to_regrole(quote_ident(current_user)) <> to_regrole(${literal(String(runtime))})`;
    this.#mayRead = `(${IS_ADMIN} OR ${isOperator}) AND pg_has_role(to_regrole(${literal(String(admin))}), 'USAGE')`;
  }

  holds(): boolean {
    return true;
  }

  isClosed(): Promise<boolean> {
    return this.exists('to_regproc', this.#check);
  }

  /** Drops the old tables' keys to shared ones, from which no one could delete a row otherwise. */
  async seal(): Promise<void> {
    const { sql, link } = this.reader;
    if (!(await this.isClosed())) return;
    const keys = await jsonRows<{ drop: string; add: string }>(
      sql,
      `SELECT jsonb_build_object('drop', format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname),
         'add', format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(k.oid)))
       FROM (SELECT c.oid ${relations(link.placement, 'r,p')} AND relname LIKE 'tenancy\\_kept\\_%') t
       JOIN pg_constraint k ON conrelid = t.oid AND contype = 'f' AND conparentid = 0
       JOIN pg_class p ON p.oid = confrelid AND p.relname NOT LIKE 'tenancy\\_kept\\_%'`,
    );
    for (const { drop, add } of keys) {
      const note = anonymousBlock(`BEGIN ${this.#noting(literal(`${add};`))}; END`);
      await whenUnlocked(sql, 'A shared table', [drop, note], 30);
    }
  }

  async open(): Promise<void> {
    const { reader } = this;
    if (!(await this.isClosed())) return;
    const [undo] = await reader.values([`SELECT ${this.#noted()}`]);
    const all = await this.#relations();
    const names = new Set(all.map(nameOf));
    const renames = all
      .filter((each) => names.has(nameOf(kept(each))))
      .map(
        (view) => `ALTER TABLE ${reader.fullName(kept(view))} RENAME TO ${identifier(view.name)}`,
      );
    const drops = [this.#check, this.#refuse].map((name) => `DROP FUNCTION ${name} CASCADE`);
    await this.setUnchecked(false);
    await whenUnlocked(reader.sql, 'The old placement', [String(undo), ...drops, ...renames], 30);
  }

  protected locks(): string[] {
    // LOCK takes no sequence or materialized view. Giving one the owner that it has locks it too.
    const steps = this.#fenced
      .filter(({ kind }) => kind !== 'v')
      .map((each) => {
        const name = this.reader.fullName(each);
        return 'rp'.includes(each.kind)
          ? `LOCK ${name}`
          : `ALTER TABLE ${name} OWNER TO ${each.owner}`;
      });
    // An instance that has not heard of the move takes tables in its own order. To give way before
    // the server fails its transaction for a deadlock, this waits long only while it holds no table.
    return [
      anonymousBlock(`DECLARE steps text[] := ARRAY[${steps.map(literal).join(', ')}]::text[]; wanted text;
        BEGIN LOOP BEGIN
          FOREACH wanted IN ARRAY steps LOOP
            PERFORM set_config('lock_timeout', CASE wanted WHEN steps[1] THEN '0' ELSE '20ms' END, true);
            EXECUTE wanted;
          END LOOP;
          PERFORM set_config('lock_timeout', '0', true);
          RETURN;
        EXCEPTION WHEN lock_not_available THEN steps := wanted || array_remove(steps, wanted);
        END; END LOOP; END`),
    ];
  }

  protected closing(): string[] {
    const { reader } = this;
    const check = `BEGIN IF (${this.#mayRead}) IS NOT TRUE THEN ${raise(MOVED)} END IF; RETURN true; END`;
    // Without its rights, the app would be refused all the same, but could not tell why.
    const role = this.#runtimeRole ?? 'CURRENT_USER';
    const functions = [
      `CREATE FUNCTION ${this.#check}() RETURNS boolean LANGUAGE plpgsql STABLE AS ${literal(check)}`,
      `CREATE FUNCTION ${this.#refuse}() RETURNS trigger LANGUAGE plpgsql AS ${literal(`BEGIN ${raise(MOVED)} END`)}`,
      `GRANT EXECUTE ON FUNCTION ${this.#check} TO ${role}`,
    ];
    const swaps = this.#fenced
      .filter(({ kind }) => kind !== 'S')
      .map((table) => {
        const [name, old] = [reader.fullName(table), reader.fullName(kept(table))];
        const trigger = `CREATE TRIGGER ${TRIGGER} BEFORE INSERT OR UPDATE OR DELETE ON ${old} EXECUTE FUNCTION ${this.#refuse}();`;
        return `ALTER TABLE ${name} RENAME TO ${identifier(keptName(table.name))};
          CREATE VIEW ${name} AS SELECT * FROM ${old} WHERE ${this.#check}();
          GRANT ${DML} ON ${name} TO ${role}; ${table.kind === 'm' ? '' : trigger}`;
      });
    // As one block, they have one time-out and take one round trip.
    const block = [...swaps, ...this.#sequences.map((each) => this.#usingUp(each))].join('\n');
    return [
      functions.join(';'),
      anonymousBlock(`DECLARE undo text := ''; BEGIN ${block} ${this.#noting('undo')}; END`),
    ];
  }

  /** A caller may have found the sequence already, so a new name alone would not stop it. */
  #usingUp({ relation = { name: '' }, step, min, max, cycle }: Sequence): string {
    const [name, old] = [this.reader.fullName(relation), this.reader.fullName(kept(relation))];
    const back = `ALTER TABLE ${old} RENAME TO ${identifier(relation.name)}; ${cycle ? `ALTER SEQUENCE ${name} CYCLE;` : ''} SELECT setval(${literal(name)}, `;
    return `undo := undo || (SELECT concat(${literal(back)}, last_value, ', ', is_called::text, ');') FROM ${name});
      ALTER SEQUENCE ${name} NO CYCLE RESTART WITH ${BigInt(step) < 0n ? min : max};
      PERFORM nextval(${literal(name)}); ALTER TABLE ${name} RENAME TO ${identifier(keptName(relation.name))};`;
  }

  #noted(): string {
    return `coalesce(obj_description(to_regproc(${literal(this.#check)}), 'pg_proc'), 'SELECT;')`;
  }

  /** Adds statements to those that `open` runs. @param statements An SQL expression. */
  #noting(statements: string): string {
    return `EXECUTE format('COMMENT ON FUNCTION %s IS %L', ${literal(this.#check)}, ${this.#noted()} || ${statements})`;
  }

  #relations(): Promise<Relation[]> {
    const { sql, link } = this.reader;
    return jsonRows(
      sql,
      `SELECT ${tableName(link.placement, 'c')} || jsonb_build_object('kind', relkind, 'owner', relowner::regrole::text)
       ${relations(link.placement, 'r,p,v,m,S')} AND ${IS_OWNED} ORDER BY relkind = 'S', c.oid`,
    );
  }
}

function kept(relation: TableName): TableName {
  return { schema: relation.schema, name: keptName(relation.name) };
}
