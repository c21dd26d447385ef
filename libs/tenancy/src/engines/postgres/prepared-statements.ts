// Tracks which statements the server has prepared for one connection: the library's own, and those
// of the app's that preparable.ts allows. The app's are kept apart by search path and by row tenant,
// so no tenant runs on a plan that was made for another.

import { performance } from 'node:perf_hooks';
import type { BindingSettings } from '../connection';
import { digest } from '../digest';
import type { ExtraStatement } from './extra-statements';
import { ADMIN_SETTING, FORWARDER_SCHEMA, SUPPORT_SCHEMA, TENANT_SETTING } from './names';
import type { Preparable } from './preparable';
import { identifier } from './quoting';

/** Statements expire, which makes room for those that are in use now. */
const MAX_AGE_MS = 60_000;
/** A statement counts once for each so many characters, as its plan grows with its text. */
const CHARACTERS_PER_PLACE = 2_048;
/** The server plans so many runs for their own values. After that it may use one plan for all. */
const CUSTOM_PLANS = 5;
/** A plan for a small table is made anew this often, as the table may have grown. */
const SMALL_TABLE_MS = 1_000;

const END_OF_PATH = [SUPPORT_SCHEMA, FORWARDER_SCHEMA].map((name) => identifier(name));

export class PreparedStatement {
  readonly name: string;
  isParsed = false;
  /** The question to send with this run, if the catalog must confirm the key before the next. */
  question: ExtraStatement | undefined;
  #runs = 0;
  /** What the catalog has said of the table. Nothing, if the look-up is not by a unique key. */
  #table: string | null | undefined;
  #replanAt = 0;

  constructor(
    key: string,
    readonly places: number,
    readonly expiresAt: number,
  ) {
    // Name it by its content, so that behind an undetected pooler a name still means one statement.
    this.name = `tenancy_${digest(key)}`;
  }

  /** Counts a run. Returns whether it may use the prepared statement. */
  run(question: ExtraStatement, now: number): boolean {
    const isLastCustom = ++this.#runs === CUSTOM_PLANS;
    this.question = isLastCustom
      ? { ...question, onRow: ([size]) => (this.#table = size) }
      : undefined;
    if (this.#runs <= CUSTOM_PLANS) this.#replanAt = now + SMALL_TABLE_MS;
    else if (!this.#table) return false;
    else if (this.#table === 'small' && now >= this.#replanAt)
      [this.isParsed, this.#replanAt] = [false, now + SMALL_TABLE_MS];
    return true;
  }
}

export class PreparedStatements {
  /** Oldest first. */
  readonly #statements = new Map<string, PreparedStatement>();
  readonly #dropped = new Set<string>();
  #places = 0;
  #settings: BindingSettings = {};
  #takesApp = false;

  /**
   * @param max At 0, only the library's own statements are prepared.
   * @param defaultSchemas How many schemas the connection's own search path has.
   */
  constructor(
    private readonly max: number,
    private readonly preparable: Preparable,
    private readonly defaultSchemas: number,
  ) {}

  /** Sets the binding that the app's statements run under from now on. */
  bind(settings: BindingSettings): void {
    this.#settings = settings;
    this.#takesApp = this.max > 0 && !settings[ADMIN_SETTING];
  }

  /** Prepares no more of the app's until the next binding. Raw SQL may have changed the session. */
  ranRawSql(): void {
    this.#takesApp = false;
  }

  /** A statement of the library's. There are only a few, so they take no place. */
  own(text: string): PreparedStatement | undefined {
    if (this.#settings[ADMIN_SETTING] || text.startsWith('SET LOCAL ')) return undefined;
    const now = performance.now();
    return this.#find(text, now) ?? this.#add(text, 0, now);
  }

  /**
   * A statement of the app's, if it is to be sent as a prepared one. None is evicted for it: with more
   * statements in use than places, each would be evicted before its next run.
   */
  ofApp(text: string): PreparedStatement | undefined {
    const settings = this.#settings;
    const lookUp = this.#takesApp && this.preparable(text);
    if (!lookUp) return undefined;
    const now = performance.now();
    const key = `${settings.search_path ?? ''}\0${settings[TENANT_SETTING] ?? ''}\0${lookUp.digest}`;
    const statement = this.#find(key, now) ?? this.#addIfRoom(key, text, now);
    return statement?.run(lookUp.question, now) ? statement : undefined;
  }

  /** Passes on, once, the name of each statement that the server should close. */
  closeDropped(close: (name: string) => void): void {
    if (this.#dropped.size === 0) return;
    for (const name of this.#dropped) close(name);
    this.#dropped.clear();
  }

  /** Forgets every statement, after an error or a reset that may have dropped or outdated them. */
  forget(): void {
    this.#dropExpired(Infinity);
  }

  /** With several, the server would not notice a new table that hides one later on the path. */
  #schemasOnPath(): number {
    const path = this.#settings.search_path?.split(', ');
    if (!path) return this.defaultSchemas;
    return path.filter((name) => name !== 'pg_temp' && !END_OF_PATH.includes(name)).length;
  }

  #find(key: string, now: number): PreparedStatement | undefined {
    const known = this.#statements.get(key);
    if (!known || now < known.expiresAt) return known;
    this.#dropExpired(now);
    return undefined;
  }

  #addIfRoom(key: string, text: string, now: number): PreparedStatement | undefined {
    const places = Math.ceil(text.length / CHARACTERS_PER_PLACE);
    this.#dropExpired(now);
    const fits = this.#places + places <= this.max && this.#schemasOnPath() <= 1;
    return fits ? this.#add(key, places, now) : undefined;
  }

  #add(key: string, places: number, now: number): PreparedStatement {
    const statement = new PreparedStatement(key, places, now + MAX_AGE_MS);
    this.#dropped.delete(statement.name);
    this.#statements.set(key, statement);
    this.#places += places;
    return statement;
  }

  #dropExpired(now: number): void {
    for (const [key, { name, places, expiresAt }] of this.#statements) {
      if (now < expiresAt) return;
      this.#statements.delete(key);
      this.#places -= places;
      this.#dropped.add(name);
    }
  }
}
