import { Injectable, UnauthorizedException } from '@nestjs/common';
import { jwtVerify, SignJWT } from 'jose';
import { secret } from '../../../common/src/env';
import type { LogInDto } from './credentials.dto';
import { passwordMatches } from './passwords';
import type { User } from './user.entity';
import { UsersService } from './users.service';

/** What the guard puts on the request, for the resolvers, `authorize` and the history. */
export interface SignedIn extends Pick<User, 'email' | 'role' | 'tenantIds'> {
  tenantId?: string;
}

const AUDIENCE = 'gateway';

@Injectable()
export class SessionsService {
  private readonly key = Buffer.from(secret('JWT_SECRET'));

  constructor(private readonly users: UsersService) {}

  async logIn({ email, password }: LogInDto) {
    const user = await this.users.byEmail(email);
    if (!(await passwordMatches(password, user?.passwordHash)) || !user) {
      throw new UnauthorizedException('The e-mail address or the password is wrong.');
    }
    const { id, role, tenantIds } = user;
    // A member of several tenants names one by the host instead.
    const tenantId = tenantIds.length === 1 ? tenantIds[0] : undefined;
    const token = await new SignJWT({ tenantId })
      .setProtectedHeader({ alg: 'HS256' })
      .setSubject(id)
      .setAudience(AUDIENCE)
      .setExpirationTime('1h')
      .sign(this.key);
    return { token, role, tenantIds };
  }

  /** Role and membership come from the database, so that taking one away has effect at once. */
  async verify(token: string): Promise<SignedIn> {
    const checks = { algorithms: ['HS256'], audience: AUDIENCE };
    const claims = await jwtVerify<{ tenantId?: string }>(token, this.key, checks).then(
      ({ payload }) => payload,
      () => undefined,
    );
    const user = claims?.sub && (await this.users.byId(claims.sub));
    if (!user) throw new UnauthorizedException('Log in, and send the token as a bearer token.');
    const { email, role, tenantIds } = user;
    return { email, role, tenantIds, tenantId: claims.tenantId };
  }
}
