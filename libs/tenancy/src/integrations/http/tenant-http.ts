import type { AxiosInstance } from 'axios';
import type { ProviderWatcher } from '../../module/provider-watcher';
import type { Destinations } from './destinations';
import { attachAxios } from './tenant-axios';
import { tenantFetch } from './tenant-fetch';

/** Takes the current tenant along on HTTP calls to the app's other services. */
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

  /** The global `fetch`, with the tenant. It is bound, so it can be handed to an API client. */
  readonly fetch: typeof fetch = (input, init) => tenantFetch(this.destinations, input, init);

  /** @internal */
  onApplicationShutdown(): void {
    for (const detach of this.#detachers.values()) detach();
    this.#detachers.clear();
  }
}
