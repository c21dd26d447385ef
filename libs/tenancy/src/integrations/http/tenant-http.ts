import type { AxiosInstance } from 'axios';
import type { ProviderWatcher } from '../../module/provider-watcher';
import type { Destinations } from './destinations';
import { attachAxios } from './tenant-axios';
import { tenantFetch } from './tenant-fetch';

/** Sends the current tenant with HTTP calls to the app's other services. */
export class TenantHttp {
  readonly #detachers = new Map<AxiosInstance, () => void>();

  /** @internal */
  constructor(
    private readonly destinations: Destinations,
    instances: ProviderWatcher,
  ) {
    // Every HttpService of @nestjs/axios, which is optional and so not imported.
    instances.forEach((instance) => {
      if (!('axiosRef' in Object(Object.getPrototypeOf(instance)))) return;
      const client = (instance as { axiosRef: AxiosInstance }).axiosRef;
      if (!this.#detachers.has(client))
        this.#detachers.set(client, attachAxios(destinations, client));
    });
  }

  /**
   * Like the global `fetch`, but it sends the tenant. It is bound, so an API client can take it.
   *
   * @example
   * ```ts
   * const response = await http.fetch('http://billing:3000/invoices');
   * ```
   */
  readonly fetch: typeof fetch = (input, init) => tenantFetch(this.destinations, input, init);

  /** @internal */
  onApplicationShutdown(): void {
    for (const detach of this.#detachers.values()) detach();
    this.#detachers.clear();
  }
}
