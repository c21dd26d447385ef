import { Injectable, ServiceUnavailableException } from '@nestjs/common';
import { TenantHttp } from 'nestjs-typeorm-tenancy/http';

@Injectable()
export class BillingClient {
  constructor(private readonly http: TenantHttp) {}

  /** The library finds an instance of `billing`, and signs the current tenant for it. */
  async availableCreditCents(): Promise<number> {
    try {
      const signal = AbortSignal.timeout(15_000);
      const response = await this.http.fetch('http://billing/credit', { signal });
      const { availableCents } = (await response.json()) as { availableCents: number };
      if (!response.ok) throw new Error(`Billing answered ${response.status}.`);
      return availableCents;
    } catch (cause) {
      const message = 'Billing could not check the credit, so no order was placed. Try again.';
      throw new ServiceUnavailableException(message, { cause });
    }
  }
}
