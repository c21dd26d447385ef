// Gives row tenants the app's views and routines, as copies in the view database. There a table's
// name means its tenant view. A copy runs with the rights of its caller, who cannot get past those.

import { Logger } from '@nestjs/common';
import type { AdminSession } from '../administration';
import { digest } from '../digest';
import { driverErrorOf } from '../engine';
import { isLibraryObject } from '../library-objects';
import { encodingClause } from './administration';
import { encodingOf } from './inventory';
import type { Catalog, Routine, View } from './catalog';
import { changeTable, sendDdl } from './locking';
import { viewDatabase } from './names';
import { identifier } from './quoting';
import { withSequencesIn } from './sequence-names';
import { isSame, tokensOf, withTokens } from './sql-tokens';

/** Starts the comment of a routine's copy. The digest of its definition follows. */
const COPY = 'tenancy:copy:';
/** The lines that SHOW CREATE puts between a routine's signature and its body. */
const TRAITS =
  /^.*(?:\n {4}(?:[A-Z ]+SQL[A-Z ]*|SQL SECURITY \w+|DETERMINISTIC|COMMENT '.*')(?=\n))*/;

export class Copies {
  readonly #database: string;
  readonly #views: string;
  /** The views that are yet to be copied. */
  readonly #waiting: Set<View>;
  /** What the server has said, by the name of each object that it would not copy. */
  readonly #failures = new Map<string, string | undefined>();

  constructor(
    private readonly admin: AdminSession,
    private readonly catalog: Catalog,
  ) {
    this.#database = String(admin.placement.database);
    this.#views = viewDatabase(this.#database);
    this.#waiting = new Set(
      this.#ofApp(catalog.views).filter(
        (view) => !admin.layout.isEntityTable(view.name) && this.#needsCopy(view),
      ),
    );
  }

  /** Copies the routines that have changed, and drops the copies of those that are gone. */
  async copyRoutines(): Promise<void> {
    const { sql } = this.admin;
    const originals = this.#ofApp(this.catalog.routines);
    const present = this.catalog.routines.filter(({ database }) => database === this.#views);
    const twinOf = (routine: Routine, among: Routine[]) =>
      among.find(({ name, type }) => type === routine.type && isSame(name, routine.name));
    for (const copy of present)
      if (copy.comment.startsWith(COPY) && !twinOf(copy, originals)) await this.#drop(copy);
    for (const routine of originals) {
      const copy = twinOf(routine, present);
      // One that the app has made there itself stays.
      if (!routine.body || (copy && !copy.comment.startsWith(COPY))) continue;
      const { text, mode } = await this.#definition(routine.type, routine.name);
      const comment = COPY + digest(text, mode);
      if (!text || copy?.comment === comment) continue;
      await this.#alignEncoding();
      if (copy) await this.#drop(copy);
      await sql('SET @tenancy_mode = @@sql_mode, sql_mode = ?', [mode]);
      const create = () =>
        this.#inViewDatabase(() => sendDdl(sql, () => sql(routineCopy(text, comment))));
      await this.#attempt(routine.name, create).finally(() => sql('SET sql_mode = @tenancy_mode'));
    }
  }

  /** Copies the views whose tables and functions the view database has by now. */
  async copyViews(): Promise<void> {
    for (let before = -1; before !== this.#waiting.size;) {
      before = this.#waiting.size;
      for (const view of this.#waiting) if (await this.#copyView(view)) this.#waiting.delete(view);
    }
  }

  /** Drops the outdated copies of the views that could not be copied again, and logs why. */
  async finish(): Promise<void> {
    await this.copyViews();
    for (const [name, reason] of this.#failures)
      new Logger('Tenancy').warn(`Row tenants cannot use "${name}": ${reason}`);
    for (const { name } of [...this.#waiting].filter((view) => this.#copyOf(view)))
      await changeTable(
        this.admin.sql,
        name,
        `DROP VIEW IF EXISTS ${identifier(this.#views, name)}`,
      );
  }

  #ofApp<T extends View | Routine>(objects: T[]): T[] {
    return objects.filter(
      ({ database, name }) => database === this.#database && !isLibraryObject(name),
    );
  }

  #copyOf({ name }: View): View | undefined {
    return this.catalog.views.find((each) => each.database === this.#views && each.name === name);
  }

  #needsCopy(view: View): boolean {
    const copy = this.#copyOf(view);
    const bare = ({ definition }: View) =>
      definition
        .replaceAll(`${identifier(this.#views)}.`, '')
        .replaceAll(`${identifier(this.#database)}.`, '');
    // One that runs as its definer is not a copy, and stays.
    return (
      !copy || (!copy.isDefiner && (bare(copy) !== bare(view) || copy.checked !== view.checked))
    );
  }

  async #copyView({ name, definition }: View): Promise<boolean> {
    if (!definition || !this.#hasTablesOf(definition)) return false;
    return this.#attempt(name, async () => {
      const { text } = await this.#definition('VIEW', name);
      const create = text.replace(
        /^CREATE (ALGORITHM=\w+) .*?SQL SECURITY \w+ VIEW /,
        'CREATE OR REPLACE $1 SQL SECURITY INVOKER VIEW ',
      );
      await this.#inViewDatabase(() => changeTable(this.admin.sql, name, create));
    });
  }

  /** Resolves to false if the server refuses a copy. That leaves row tenants without it, and is safe. */
  async #attempt(name: string, copy: () => Promise<void>): Promise<boolean> {
    try {
      await copy();
      this.#failures.delete(name);
      return true;
    } catch (error) {
      const { sqlState, message } = driverErrorOf(error);
      if (!sqlState) throw error;
      this.#failures.set(name, message);
      return false;
    }
  }

  /** Whether a view's tables have, or are about to get, their views. A try would fail in the app's log. */
  #hasTablesOf(definition: string): boolean {
    const { layout } = this.admin;
    const { columns, views, sequences } = this.catalog;
    const isThere = (table: string) =>
      ![...this.#waiting].some(({ name }) => name === table) &&
      (sequences.includes(table) ||
        layout.lookupTables.includes(table) ||
        layout.isEntityTable(table) ||
        views.some(({ name }) => name === table));
    return tokensOf(definition).every(
      ({ parts: [database, table = ''] }) =>
        database !== this.#database || !columns.has(table) || isThere(table),
    );
  }

  /** The statement that made an object, with each table, view and routine in the view database. */
  async #definition(type: string, name: string): Promise<{ text: string; mode: string }> {
    const [row = {}] = await this.admin.sql<Record<string, string | null>>(
      `SHOW CREATE ${type} ${identifier(this.#database, name)}`,
    );
    const [, original] = Object.entries(row).find(([key]) => key.startsWith('Create ')) ?? [];
    const { columns, routines, sequences } = this.catalog;
    const objects = [...columns.keys(), ...routines.map((routine) => routine.name)].filter(
      (object) => !sequences.includes(object),
    );
    const text = withTokens(original ?? '', ({ parts: [database, ...rest] }) =>
      isSame(database, this.#database) && objects.some((object) => isSame(object, rest[0]))
        ? identifier(this.#views, ...rest)
        : undefined,
    );
    const mode = row.sql_mode ?? '';
    return { text: sequences.length > 0 ? withSequencesIn(this.#database, text) : text, mode };
  }

  /** A routine's parameters and variables take their character set from its database. */
  async #alignEncoding(): Promise<void> {
    const { sql } = this.admin;
    const wanted = encodingClause(await encodingOf(sql, this.#database));
    if (wanted !== encodingClause(await encodingOf(sql, this.#views)))
      await changeTable(sql, this.#views, `ALTER DATABASE ${identifier(this.#views)}${wanted}`);
  }

  #drop({ type, name }: Routine): Promise<void> {
    return changeTable(
      this.admin.sql,
      name,
      `DROP ${type} IF EXISTS ${identifier(this.#views, name)}`,
    );
  }

  async #inViewDatabase(work: () => Promise<unknown>): Promise<void> {
    const { sql } = this.admin;
    await sql(`USE ${identifier(this.#views)}`);
    await work().finally(() => sql(`USE ${identifier(this.#database)}`));
  }
}

/** A routine's statement with no definer. Of two traits of one kind, the later counts. */
function routineCopy(text: string, comment: string): string {
  const tokens = tokensOf(text);
  const kind = tokens.find(({ word }) => word === 'function' || word === 'procedure');
  let depth = 0;
  const close = tokens.find(({ word }) => (word === '(' ? !++depth : word === ')' && !--depth));
  const rest = text
    .slice(close?.start)
    .replace(TRAITS, `$&\n    SQL SECURITY INVOKER COMMENT '${comment}'`);
  return `CREATE ${text.slice(kind?.start, close?.start)}${rest}`;
}
