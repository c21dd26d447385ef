import type { INestApplication, Type } from '@nestjs/common';
import {
  type ClientProviderOptions,
  type ClientProxy,
  ClientsModule,
  type MicroserviceOptions,
} from '@nestjs/microservices';
import type { TenancyOptions } from 'nestjs-typeorm-tenancy';
import {
  TenancyMicroservicesModule,
  type TenancyMicroservicesOptions,
} from 'nestjs-typeorm-tenancy/microservices';
import { boot, type TestApp } from '../support/app';
import { senderOptions } from './fixtures';
import type { Link } from './transports';

export type Sender<Client = ClientProxy> = TestApp & { client: Client };

export function serverOptions({ transport, server }: Link): MicroserviceOptions {
  return { transport, options: server } as MicroserviceOptions;
}

export function clientOptions(link: Link, extra?: object): ClientProviderOptions {
  const options = { ...link.client(), ...extra };
  return { name: 'CLIENT', transport: link.transport, options } as ClientProviderOptions;
}

export async function bootSender<Client = ClientProxy>(
  link: Link,
  key?: string,
  { client, ...options }: TenancyMicroservicesOptions & { client?: object } = {},
): Promise<Sender<Client>> {
  const app = await boot(senderOptions(key), {
    imports: [
      TenancyMicroservicesModule.forRoot(options),
      ClientsModule.register([clientOptions(link, client)]),
    ],
  });
  return { ...app, client: app.app.get<Client>('CLIENT') };
}

/** A hybrid app with Nest's default options, whose microservices start before it does. */
export function bootReceiver(
  link: Link,
  tenancy: TenancyOptions,
  controller: Type,
  options?: TenancyMicroservicesOptions,
): Promise<TestApp> {
  return boot(tenancy, {
    imports: [TenancyMicroservicesModule.forRoot(options)],
    controllers: [controller],
    configure(app: INestApplication) {
      app.connectMicroservice(serverOptions(link));
      return app.startAllMicroservices();
    },
  });
}

export interface RpcFailure {
  code?: string | number;
  message: string;
  details?: string;
}

/** The code that a caller gets. gRPC's own code is a number, so there it starts the details. */
export function codeFrom(reply: Promise<unknown>): Promise<unknown> {
  return reply.then(
    () => 'no error',
    ({ code, details, message }: RpcFailure) => details?.split(':')[0] ?? code ?? message,
  );
}
