import { Column, Entity, PrimaryColumn } from 'typeorm';

@Entity('products')
export class Product {
  @PrimaryColumn('varchar', { length: 32 })
  sku!: string;

  @Column('varchar', { length: 200 })
  name!: string;

  @Column('integer', { name: 'price_cents' })
  priceCents!: number;
}
