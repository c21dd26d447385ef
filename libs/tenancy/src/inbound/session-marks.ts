// Stores, in a session, which tenant each of its values was written under, and hides other tenants'
// values for one request. It works with express-session, @fastify/session and cookie-session.

import { isObject } from '../tenants/validation';

/** The session's key for the marks. */
const MARKS = 'tenancy';
const NO_DATA = new Set([MARKS, 'cookie']);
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

function textsOf(session: Session): Map<string, string | undefined> {
  const keys = Object.keys(session).filter((key) => !NO_DATA.has(key));
  return new Map(keys.map((key) => [key, JSON.stringify(session[key])]));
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
  /** The values that are watched or hidden. They keep their marks. */
  readonly #held = new Map<string, { value: unknown; isHidden: boolean }>();
  #hasChanged = false;

  /** @param isNew No cookie has brought the session, so its values are from this request. */
  constructor(
    readonly session: Session,
    isNew: boolean,
  ) {
    this.#loaded = textsOf(session);
    const stored = session[MARKS];
    const unknown = [...this.#loaded.keys()].map((key) => [key, { tenant: UNKNOWN }] as const);
    const marks = isObject(stored) ? Object.entries(stored as Record<string, Mark>) : unknown;
    this.marks = new Map<string, Mark>(isNew ? [] : marks.filter(([key]) => this.#loaded.has(key)));
    this.#hasChanged = isNew && this.#loaded.size > 0;
  }

  /** Calls `onRead` whenever the app reads the value, until it is shown or hidden. */
  watch(key: string, onRead: () => void): void {
    const held = { value: this.session[key], isHidden: false };
    let wasRead = false;
    this.#held.set(key, held);
    Object.defineProperty(this.session, key, {
      configurable: true,
      enumerable: true,
      get: () => (held.isHidden ? undefined : ((wasRead = true), onRead(), held.value)),
      set: (value: unknown) => {
        // What replaces a value that was read may be a copy of it.
        if (wasRead && !held.isHidden) return void (held.value = value);
        this.#held.delete(key);
        this.#loaded.delete(key);
        define(this.session, key, value);
      },
    });
  }

  /** Makes the watched values look unset, though they stay stored. */
  hide(keys: Iterable<string> = this.#held.keys()): void {
    for (const key of keys) {
      const held = this.#held.get(key);
      if (!held || !Object.hasOwn(this.session, key)) continue;
      held.isHidden = true;
      Object.defineProperty(this.session, key, { enumerable: false });
    }
  }

  /** Gives the app the watched values that are not hidden, as ordinary ones. */
  show(): void {
    for (const [key, { value, isHidden }] of this.#held) {
      if (isHidden) continue;
      if (Object.hasOwn(this.session, key)) define(this.session, key, value);
      this.#held.delete(key);
    }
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
    for (const [key, { value }] of isLast && session === this.session ? this.#held : [])
      if (Object.hasOwn(session, key)) define(session, key, value);
    const texts = textsOf(session);
    for (const [key, text] of texts) {
      const isHeld = session === this.session && this.#held.has(key);
      const isOfHidden = this.#held.get(key)?.isHidden && !isHeld;
      if (isHeld || (text === this.#loaded.get(key) && !isOfHidden)) continue;
      this.#hasChanged = true;
      const before = this.marks.get(key);
      // A change of one field does not make a tenant's user central.
      if (mark) this.marks.set(key, before?.tenant === mark.tenant ? { ...before, ...mark } : mark);
    }
    if (texts.size === 0) delete session[MARKS];
    else if (this.#hasChanged || session !== this.session)
      session[MARKS] = Object.fromEntries([...this.marks].filter(([key]) => texts.has(key)));
  }
}
