import { TenantColumn } from 'nestjs-typeorm-tenancy';
import { Column, CreateDateColumn, Entity, PrimaryColumn } from 'typeorm';

@Entity('invoices')
export class Invoice {
  @TenantColumn()
  @PrimaryColumn('varchar', { name: 'tenant_id', length: 64 })
  tenantId!: string;

  @PrimaryColumn('uuid', { name: 'order_id' })
  orderId!: string;

  @Column('integer', { name: 'total_cents' })
  totalCents!: number;

  @Column('text', { default: 'open' })
  status!: 'open' | 'overdue';

  @Column('timestamptz', { name: 'due_at' })
  dueAt!: Date;

  @CreateDateColumn({ name: 'created_at', type: 'timestamptz' })
  createdAt!: Date;
}
