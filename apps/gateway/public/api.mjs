// Both live in memory only, so a reload logs the user out.
let token;
let consistencyToken;

export async function logIn(email, password) {
  const session = await call('POST /login', { email, password });
  token = session.token;
  return session;
}

/** Opens a console in a new tab, which gets a copy of the token from this tab's storage. */
export function openConsole(path) {
  sessionStorage.setItem('tenancy-console-token', token);
  window.open(path);
  sessionStorage.removeItem('tenancy-console-token');
}

/** `request` is a method and a path. Rejects with the server's message. */
export async function call(request, body, onAnswer) {
  const [method, path] = request.split(' ');
  const response = await fetch(path, {
    method,
    headers: {
      'content-type': 'application/json',
      ...(token && { authorization: `Bearer ${token}` }),
      // With it, a read from a replica never misses this user's last write.
      ...(consistencyToken && { 'x-consistency-token': consistencyToken }),
    },
    body: JSON.stringify(body),
  });
  consistencyToken = response.headers.get('x-consistency-token') ?? consistencyToken;
  const answer = await response.json().catch(() => ({}));
  onAnswer?.(request, response.status, answer);
  if (response.ok) return answer;
  throw new Error([answer.message ?? `The server answered ${response.status}.`].flat().join('; '));
}
