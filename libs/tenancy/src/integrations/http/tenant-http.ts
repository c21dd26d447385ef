import type { ModulesContainer } from '@nestjs/core';
import type { AxiosInstance } from 'axios';
import { instancesOf } from '../../module/discovery';
import type { Destinations } from './destinations';
import { attachAxios } from './tenant-axios';
import { tenantFetch } from './tenant-fetch';

/** Takes the current tenant along on HTTP calls to the app's other services. */
export class TenantHttp {
  #detachers: (() => void)[] = [];

  /** @internal */
  constructor(
    private readonly destinations: Destinations,
    private readonly modules: ModulesContainer,
  ) {}

  /** The global `fetch`, with the tenant. It is bound, so it can be handed to an API client. */
  readonly fetch: typeof fetch = (input, init) => tenantFetch(this.destinations, input, init);

  /** @internal */
  onModuleInit(): void {
    // Every HttpService of @nestjs/axios, which is optional and so not imported.
    const clients = instancesOf(this.modules)
      .filter((instance) => 'axiosRef' in Object(Object.getPrototypeOf(instance)))
      .map((service) => (service as { axiosRef: AxiosInstance }).axiosRef);
    this.#detachers = [...new Set(clients)].map((client) => attachAxios(this.destinations, client));
  }

  /** @internal */
  onApplicationShutdown(): void {
    for (const detach of this.#detachers.splice(0)) detach();
  }
}
