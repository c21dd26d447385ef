import { BadRequestException, Injectable } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Repository } from 'typeorm';
import { Product } from './product.entity';

@Injectable()
export class CatalogService {
  constructor(
    @InjectRepository(Product, 'catalog') private readonly products: Repository<Product>,
  ) {}

  list(): Promise<Product[]> {
    return this.products.find({ order: { name: 'ASC' }, take: 100 });
  }

  async require(sku: string): Promise<Product> {
    const product = await this.products.findOneBy({ sku });
    if (!product) throw new BadRequestException(`The catalog has no product "${sku}".`);
    return product;
  }
}
