import { SharedEntity, TenantColumn } from 'nestjs-typeorm-tenancy';
import {
  Column,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type Relation,
  Tree,
  TreeChildren,
  TreeParent,
  Unique,
  ViewColumn,
  ViewEntity,
} from 'typeorm';

abstract class Owned {
  @TenantColumn({ length: 64 }) tenantId: string;
}

@Entity()
@Unique(['tenantId', 'email'])
export class Customer extends Owned {
  @PrimaryGeneratedColumn('uuid') id: string;
  @Column() email: string;
  @Column({ default: '' }) name: string;
  @OneToMany(() => Purchase, (purchase) => purchase.customer, { cascade: true })
  purchases: Relation<Purchase>[];
  @OneToMany(() => Note, (note) => note.customer, { lazy: true }) notes: Promise<Note[]>;
}

@Entity()
export class Note extends Owned {
  @PrimaryGeneratedColumn() id: number;
  @Column() text: string;
  @ManyToOne(() => Customer, { onDelete: 'CASCADE' }) customer: Relation<Customer>;
}

@Entity()
export class Tag extends Owned {
  @PrimaryGeneratedColumn() id: number;
  @Column() label: string;
}

@Entity()
export class Purchase extends Owned {
  @PrimaryGeneratedColumn() id: number;
  @Column() item: string;
  @Column({ default: 1 }) amount: number;
  @Column({ type: 'enum', enum: ['open', 'paid'], default: 'open' }) state: string;
  @ManyToOne(() => Customer, (customer) => customer.purchases, { onDelete: 'CASCADE' })
  customer: Relation<Customer>;
  @ManyToMany(() => Tag, { cascade: true }) @JoinTable() tags: Tag[];
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
@Tree('closure-table')
export class Category extends Owned {
  @PrimaryGeneratedColumn() id: number;
  @Column() name: string;
  @TreeParent({ onDelete: 'CASCADE' }) parent: Category | null;
  @TreeChildren() children: Category[];
}

@Entity()
@Tree('materialized-path')
export class Folder extends Owned {
  @PrimaryGeneratedColumn() id: number;
  @Column() name: string;
  @TreeParent({ onDelete: 'CASCADE' }) parent: Folder | null;
  @TreeChildren() children: Folder[];
}

@ViewEntity({ expression: 'SELECT item FROM purchase' })
export class PurchasedItem {
  @ViewColumn() item: string;
}

export const ENTITIES = [Customer, Note, Tag, Purchase, Category, Folder, PurchasedItem];

@Entity()
@SharedEntity()
export class Country {
  @PrimaryColumn({ length: 2 }) code: string;
  @Column() name: string;
}

@Entity()
export class Office extends Owned {
  @PrimaryGeneratedColumn() id: number;
  @Column() city: string;
  @ManyToOne(() => Country) country: Country;
}
