import { Column, Entity, Index, ManyToOne, PrimaryGeneratedColumn, type Relation } from 'typeorm';

@Entity()
export class Customer {
  @PrimaryGeneratedColumn() id!: number;
  @Column() tenantId!: string;
  @Column() name!: string;
}

@Entity()
@Index(['customer'])
export class Purchase {
  @PrimaryGeneratedColumn() id!: number;
  @Column() tenantId!: string;
  @Column() item!: string;
  @Column() amount!: number;
  @ManyToOne(() => Customer) customer!: Relation<Customer>;
}

@Entity()
export class Payment {
  @PrimaryGeneratedColumn() id!: number;
  @Column() tenantId!: string;
  @Column() note!: string;
}

/** No request touches these. They give the metadata, and the catalog, the size of a real app's. */
function filler(n: number): new () => object {
  class Filler {
    @PrimaryGeneratedColumn() id!: number;
    @Column() tenantId!: string;
    @Column() title!: string;
    @Column() body!: string;
    @Column() rank!: number;
    @Column() seenAt!: Date;
  }
  Object.defineProperty(Filler, 'name', { value: `Filler${n}` });
  Entity(`filler_${n}`)(Filler);
  return Filler;
}

export const USED_ENTITIES = [Customer, Purchase, Payment];
export const ENTITIES = [...USED_ENTITIES, ...Array.from({ length: 47 }, (_, n) => filler(n))];
