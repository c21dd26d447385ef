// Finds the request headers that decide a response's tenant, for its `Vary` header.

import type { IncomingHttpHeaders } from 'node:http';

const HEADER_NAME = /^[a-z0-9_-]{1,64}$/;
/** Names that are left out. A cache keys by the host anyway, and the others are no headers. */
const NOT_VARIED = new Set(['host', 'then', 'constructor']);

/** Records which of a request's headers the app's own resolvers and guards read. */
export class HeaderReads {
  readonly names = new Set<string>();
  #headers: IncomingHttpHeaders | undefined;
  #readers = 0;

  constructor(private readonly request: { headers: IncomingHttpHeaders }) {}

  /**
   * Records the headers that `work` reads. Only `request.headers` is replaced, and only meanwhile.
   */
  during<T>(work: () => T): T {
    if (this.#readers++ === 0) this.#start();
    let result: T | undefined;
    try {
      return (result = work());
    } finally {
      const stop = (): void => {
        if (--this.#readers === 0) this.#setHeaders(this.#headers);
      };
      if (result instanceof Promise) result.then(stop, stop);
      else stop();
    }
  }

  #start(): void {
    this.#headers = this.request.headers;
    const get = (headers: IncomingHttpHeaders, name: string | symbol): unknown => {
      if (typeof name === 'string' && HEADER_NAME.test(name) && !NOT_VARIED.has(name))
        this.names.add(name);
      return Reflect.get(headers, name);
    };
    this.#setHeaders(new Proxy(this.#headers, { get }));
  }

  /** An HTTP/2 request has no setter for them. */
  #setHeaders(value: IncomingHttpHeaders | undefined): void {
    if (Reflect.set(this.request, 'headers', value)) return;
    Object.defineProperty(this.request, 'headers', { value, writable: true, configurable: true });
  }
}
