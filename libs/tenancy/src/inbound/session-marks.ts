// Stores, in a session, which tenant each of its values was written under, and hides other tenants'
// values for one request. It works with express-session, cookie-session and Fastify's two plugins.

import { isObject } from '../tenants/validation';

/** The session's key for the marks. */
const MARKS = 'tenancy';
const NO_DATA = new Set([MARKS, 'cookie', '__ts']);
/** The tenant of a value that was stored before the session had marks. */
const UNKNOWN = '?';

export interface Mark {
  /** As `id@creation`. A value that has no mark was written with no tenant. */
  tenant: string;
  /** The request that wrote the value had used tenant data. */
  usedTenantData?: true;
  /** The value has signed a user in who was not found to be central. */
  local?: true;
}

export type Session = Record<string, unknown>;

/** The app's values as JSON. A watched one is not read. The package's own members are fixed. */
function textsOf(session: Session): Map<string, string | undefined> {
  const texts = new Map<string, string | undefined>();
  for (const key of Object.keys(session)) {
    const property = Object.getOwnPropertyDescriptor(session, key);
    if (property?.configurable && !NO_DATA.has(key)) texts.set(key, JSON.stringify(property.value));
  }
  return texts;
}

function define(session: Session, key: string, value: unknown): void {
  Object.defineProperty(session, key, {
    value,
    enumerable: true,
    writable: true,
    configurable: true,
  });
}

/** One request's view of a session. */
export class SessionMarks {
  readonly marks: Map<string, Mark>;
  /** Each value as JSON, as it was loaded. */
  readonly #loaded: Map<string, string | undefined>;
  /** The values that are watched. They keep their marks. */
  readonly #held = new Map<string, { value: unknown; wasRead: boolean }>();
  #hasChanged = false;
  /** The watched values are back in, for the store. */
  #isRestored = false;

  /** @param isNew No cookie has brought the session, so its values are from this request. */
  constructor(
    readonly session: Session,
    isNew: boolean,
  ) {
    this.#loaded = textsOf(session);
    const stored = session[MARKS];
    const unknown = isNew ? [] : [...this.#loaded.keys()];
    const marks = isObject(stored)
      ? Object.entries(stored as Record<string, Mark>)
      : unknown.map((key): [string, Mark] => [key, { tenant: UNKNOWN }]);
    this.marks = new Map(marks.filter(([key]) => this.#loaded.has(key)));
    this.#hasChanged = isNew && this.#loaded.size > 0;
  }

  /** Has a value look unset to each reader whom `mayRead` refuses. It stays stored. */
  watch(key: string, mayRead: () => boolean): void {
    const held = { value: this.session[key], wasRead: false };
    this.#held.set(key, held);
    Object.defineProperty(this.session, key, {
      configurable: true,
      enumerable: true,
      get: () => (mayRead() ? ((held.wasRead = true), held.value) : undefined),
      set: (value: unknown) => {
        // What a reader of the value puts in its place may be a copy of it.
        if (held.wasRead && mayRead()) return void (held.value = value);
        this.#held.delete(key);
        this.#loaded.delete(key);
        define(this.session, key, value);
      },
    });
  }

  /** Gives the app the watched values as ordinary ones, except those that are marked as local. */
  show(): void {
    this.#releaseReplaced();
    for (const [key, { value }] of this.#held) {
      if (this.marks.get(key)?.local) continue;
      if (Object.hasOwn(this.session, key)) define(this.session, key, value);
      this.#held.delete(key);
    }
  }

  /** What was read has been taken back, so what is written from now on is no copy of it. */
  forgetReads(): void {
    for (const held of this.#held.values()) held.wasRead = false;
  }

  markLocal(key: string): void {
    const mark = this.marks.get(key);
    if (mark) this.marks.set(key, { ...mark, local: true });
    this.#hasChanged = true;
  }

  /**
   * Writes the marks into the session, which `regenerate()` may have replaced.
   * @param mark For the values that have changed. Without one they keep theirs.
   * @param isLast Hidden values go back in, since the session is about to be stored for the last time.
   */
  stamp(session: Session, mark: Mark | undefined, isLast: boolean): void {
    this.#releaseReplaced();
    if (isLast && session === this.session && !this.#isRestored) {
      this.#isRestored = true;
      for (const [key, { value }] of this.#held)
        if (Object.hasOwn(session, key)) define(session, key, value);
    }
    const texts = textsOf(session);
    for (const [key, text] of texts) {
      const isHeld = session === this.session && this.#held.has(key);
      // A new session may have a copy of a value that was read, but not of one that was hidden.
      const mayBeCopy = this.#held.get(key)?.wasRead !== false;
      if (isHeld || (mayBeCopy && text === this.#loaded.get(key))) continue;
      this.#hasChanged = true;
      const before = this.marks.get(key);
      // A change of one field does not make a tenant's user central.
      if (mark) this.marks.set(key, before?.tenant === mark.tenant ? { ...before, ...mark } : mark);
    }
    if (texts.size === 0) delete session[MARKS];
    else if (this.#hasChanged || session !== this.session)
      session[MARKS] = Object.fromEntries([...this.marks].filter(([key]) => texts.has(key)));
  }

  /** A value that was deleted and then set anew has bypassed its watch. */
  #releaseReplaced(): void {
    for (const [key, { wasRead }] of this.#isRestored ? [] : this.#held) {
      if (!Object.getOwnPropertyDescriptor(this.session, key)?.writable) continue;
      this.#held.delete(key);
      if (!wasRead) this.#loaded.delete(key);
    }
  }
}
