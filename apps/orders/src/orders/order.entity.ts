import { TenantColumn } from 'nestjs-typeorm-tenancy';
import { Column, CreateDateColumn, Entity, PrimaryColumn } from 'typeorm';

@Entity('orders')
export class Order {
  /** Random, since the gaps in a shared sequence would tell how much other tenants order. */
  @PrimaryColumn('uuid')
  id!: string;

  @TenantColumn({ name: 'tenant_id', length: 64 })
  tenantId!: string;

  @Column('text')
  sku!: string;

  @Column('integer')
  quantity!: number;

  @Column('integer', { name: 'total_cents' })
  totalCents!: number;

  @CreateDateColumn({ name: 'created_at', type: 'timestamptz' })
  createdAt!: Date;
}
