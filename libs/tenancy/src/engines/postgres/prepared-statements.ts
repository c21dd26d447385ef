// Tracks which statements the server has prepared for one connection: the library's own, and those
// of the app's that preparable.ts allows. The app's are kept apart by search path and by row tenant,
// so no tenant runs on a plan that was made for another.

import { performance } from 'node:perf_hooks';
import type { FieldDef } from 'pg';
import type { BindingSettings } from '../connection';
import { digest } from '../digest';
import { ADMIN_SETTING, FORWARDER_SCHEMA, SUPPORT_SCHEMA, TENANT_SETTING } from './names';
import type { Preparable } from './preparable';
import { identifier } from './quoting';

/** Statements expire, which makes room for those that are in use now. */
const MAX_AGE_MS = 60_000;
/** A statement counts once for each so many characters, as its plan grows with its text. */
const CHARACTERS_PER_PLACE = 2_048;
/** The server plans so many runs for their own values. After that it may use one plan for all. */
const CUSTOM_PLANS = 5;
/** A later run is slow if it takes `SLOW_FACTOR` times as long as any of those, and `SLOW_MS` more. */
const SLOW_FACTOR = 3;
const SLOW_MS = 5;
/** The statement then goes unprepared for so many times the length of that run. */
const PAUSE_FACTOR = 100;

const END_OF_PATH = [SUPPORT_SCHEMA, FORWARDER_SCHEMA].map((name) => identifier(name));

/** What pg makes of the server's description of a result. */
export interface ResultShape {
  readonly fields: FieldDef[];
  readonly emptyRow: unknown;
}

export class PreparedStatement {
  readonly name: string;
  /** It is known after the first run, and cannot change while the statement is valid. */
  shape: ResultShape | undefined;
  /** Until this time, it is sent unprepared. */
  pausedUntil = 0;
  isParsed = false;
  #runs = 0;
  #customPlanMs = 0;

  constructor(
    key: string,
    readonly places: number,
    readonly expiresAt: number,
  ) {
    // Name it by its content, so that behind an undetected pooler a name still means one statement.
    this.name = `tenancy_${digest(key)}`;
  }

  /** Records how long a run has kept the process waiting. */
  ran(waitedMs: number): void {
    if (this.#runs++ < CUSTOM_PLANS) this.#customPlanMs = Math.max(this.#customPlanMs, waitedMs);
    else if (waitedMs > SLOW_FACTOR * this.#customPlanMs + SLOW_MS)
      this.pausedUntil = performance.now() + PAUSE_FACTOR * waitedMs;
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

  /** Prepares no more of the app's until the next binding. Raw SQL is soon followed by a reset. */
  ranRawSql(): void {
    this.#takesApp = false;
  }

  /** A statement of the library's. There are only a few, so they always have room. */
  own(text: string): PreparedStatement | undefined {
    if (this.#settings[ADMIN_SETTING] || !text.startsWith('SELECT ')) return undefined;
    const now = performance.now();
    return this.#find(text, now) ?? this.#add(text, 1, now);
  }

  /**
   * A statement of the app's, if it is to be sent as a prepared one. None is evicted for it: with more
   * statements in use than places, each would be evicted before its next run.
   */
  ofApp(text: string): PreparedStatement | undefined {
    const settings = this.#settings;
    const id = this.#takesApp && this.preparable(text);
    if (!id) return undefined;
    const now = performance.now();
    const key = `${settings.search_path ?? ''}\0${settings[TENANT_SETTING] ?? ''}\0${id}`;
    const known = this.#find(key, now);
    if (known) return now < known.pausedUntil ? undefined : known;
    const places = Math.ceil(text.length / CHARACTERS_PER_PLACE);
    this.#dropExpired(now);
    const fits = this.#places + places <= this.max && this.#schemasOnPath() <= 1;
    return fits ? this.#add(key, places, now) : undefined;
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
