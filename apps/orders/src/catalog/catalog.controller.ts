import { Controller, Get } from '@nestjs/common';
import { TenantScoped } from 'nestjs-typeorm-tenancy';
import { CatalogService } from './catalog.service';

@Controller('products')
@TenantScoped()
export class CatalogController {
  constructor(private readonly catalog: CatalogService) {}

  @Get()
  async list() {
    return { products: await this.catalog.list() };
  }
}
