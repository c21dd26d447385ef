// Copied beside the installed package, and compiled and run there against each set of versions.
import 'reflect-metadata';
import { Body, Controller, Get, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import {
  fromHeader,
  ReadOnly,
  TenancyModule,
  type TenancyOptions,
  TenantColumn,
  TenantScoped,
  Transactional,
} from 'nestjs-typeorm-tenancy';
import { Column, Entity, PrimaryGeneratedColumn, Repository } from 'typeorm';

@Entity()
class Note {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64, default: '' }) tenantId!: string;
  @Column() text!: string;
}

@Controller()
@TenantScoped()
class NotesController {
  constructor(@InjectRepository(Note) private readonly notes: Repository<Note>) {}

  @Post('notes') add(@Body('text') text: string) {
    return this.notes.save({ text });
  }

  @Get('notes') async list() {
    return (await this.notes.find({ order: { id: 'ASC' } })).map(({ text }) => text);
  }

  @Get('raw') async raw() {
    const rows = await this.notes.query<Note[]>('SELECT text FROM note ORDER BY id');
    return rows.map(({ text }) => text);
  }

  /** A null breaks the column's constraint, after the texts before it were written. */
  @Post('transaction') @Transactional() async addAll(@Body('texts') texts: string[]) {
    for (const text of texts) await this.add(text);
    return this.list();
  }

  @Get('read-only') @ReadOnly() listReadOnly() {
    return this.list();
  }

  @Post('read-only') @ReadOnly() addReadOnly(@Body('text') text: string) {
    return this.add(text);
  }

  @Get('stream') async stream() {
    const query = this.notes.createQueryBuilder('n').select('n.text', 'text').orderBy('n.id');
    const texts: string[] = [];
    for await (const row of await query.stream()) texts.push((row as Note).text);
    return texts;
  }

  @Get('cached') async cached() {
    const notes = await this.notes.find({ order: { id: 'ASC' }, cache: 600_000 });
    return notes.map(({ text }) => text);
  }
}

async function serve({ tenants, dataSources }: TenancyOptions): Promise<string> {
  const tenancy = TenancyModule.forRoot({
    resolvers: [fromHeader('x-tenant-id')],
    authorize: 'none',
    tenants,
    dataSources: { default: { ...dataSources!.default!, entities: [Note], cache: true } },
  });

  @Module({ imports: [tenancy, TypeOrmModule.forFeature([Note])], controllers: [NotesController] })
  class AppModule {}

  const app = await NestFactory.create(AppModule, { logger: false, abortOnError: false });
  await app.listen(0, '127.0.0.1');
  return app.getUrl();
}

// One process serves every engine and isolation: loading Nest costs more than starting an app.
process.once('disconnect', () => process.exit());
process.once('message', (apps: TenancyOptions[]) => {
  void Promise.all(apps.map(serve)).then((urls) => process.send?.(urls));
});
