import { IsInt, Max, Min } from 'class-validator';

/** What can be set per tenant. The gateway checks it on the way in, and billing reads it. */
export class ShopSettings {
  /** How long an invoice may stay open before it is overdue. */
  @IsInt()
  @Min(0)
  @Max(365)
  paymentDays: number = 30;

  /** No order is taken that would bring the tenant's invoices above this. */
  @IsInt()
  @Min(0)
  creditLimitCents: number = 10_000_000;
}
