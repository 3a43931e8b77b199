// A strict stand-in for Bluescape's OAuth, and for GET /session/user, which wants a good token.
//
//   const provider = await startBluescapeOAuth(t, { api: 'v2' });
//
//   url, clientId, clientSecret, redirectUri   for a connection's settings
//   issue()         a refresh token, as from an earlier login
//   expire()        ends every access token now
//   accepts(token)  whether an access token is good
//   refreshes       the refresh requests so far; `served` has the API requests that got 200
//   secrets         every token and code it gave out
//   allowed         false answers 405, as before an admin has allowed the application
//   issued          a function that is awaited after tokens are made and before they are sent
//
// v2 takes JSON, answers with `expires_at` and sends no `state` back. v3 takes a form, wants its scope
// and PKCE, and leaves the expiry to the JWT. A refresh token is good once. Options: `api`, and
// `lifetime` in seconds. See server.mjs for `requests` and `fail`.

import { createHash, randomBytes } from 'node:crypto';
import { freePort } from '../harness/index.mjs';
import { bearerToken, serve } from './server.mjs';

const ROUTES = {
  v2: { authorize: '/authorize', token: '/api/v2/oauth2/token' },
  v3: { authorize: '/v3/oauth2/authorize', token: '/v3/oauth2/token' },
};

const refuse = (status, error) => ({ status, json: { error } });
const encoded = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

export async function startBluescapeOAuth(t, { api = 'v2', lifetime = 14 * 24 * 3600 } = {}) {
  const [challenges, expiries, refreshTokens] = [new Map(), new Map(), new Set()];
  const provider = {
    clientId: '70304a04-d522-45fe-8f8e-cb238845a9af',
    clientSecret: 'stand-in-client-secret',
    redirectUri: `http://127.0.0.1:${await freePort()}/callback`,
    allowed: true,
    refreshes: [],
    served: [],
    secrets: [],
    issued() {},
    expire: () => expiries.clear(),
    accepts: (token) => Date.now() < expiries.get(token) * 1000,
    issue() {
      const token = secret();
      refreshTokens.add(token);
      return token;
    },
  };

  function secret(prefix = '') {
    provider.secrets.push(prefix + randomBytes(16).toString('hex'));
    return provider.secrets.at(-1);
  }

  function accessToken() {
    const exp = Math.ceil(Date.now() / 1000 + lifetime);
    const token = secret(`${encoded({ alg: 'HS256' })}.${encoded({ exp })}.`);
    expiries.set(token, exp);
    return token;
  }

  function authorize({ client_id, redirect_uri, response_type, scope, state, code_challenge }) {
    if (client_id !== provider.clientId || redirect_uri !== provider.redirectUri) {
      return { status: 400, text: 'Oops, something went wrong' };
    }
    if (api === 'v3' && (scope !== 'v2legacy offline_access' || !code_challenge)) return refuse(400, 'invalid_request');
    const redirect = (answer) => ({ status: 302, headers: { location: redirect_uri + answer } });
    const echo = api === 'v3' ? `&state=${state}` : '';
    if (response_type === 'token') return redirect(`#access_token=${accessToken()}&token_type=Bearer${echo}`);
    if (response_type !== 'code') return refuse(400, 'unsupported_response_type');
    const code = secret();
    challenges.set(code, code_challenge);
    return redirect(`?code=${code}${echo}`);
  }

  function redeems({ code, code_verifier = '' }) {
    const challenge = challenges.get(code);
    return challenges.delete(code) && (api === 'v2' || challenge === createHash('sha256').update(code_verifier).digest('base64url'));
  }

  async function token(request) {
    const isForm = request.headers['content-type'] === 'application/x-www-form-urlencoded';
    const fields = api === 'v2' ? request.json : isForm && Object.fromEntries(new URLSearchParams(request.text));
    if (request.method !== 'POST' || !fields) return refuse(400, 'invalid_request');
    const isRefresh = fields.grant_type === 'refresh_token';
    if (isRefresh) provider.refreshes.push(request);
    if (!provider.allowed) return { status: 405, text: 'Not Allowed' };
    if (fields.client_id !== provider.clientId || fields.client_secret !== provider.clientSecret) return refuse(401, 'invalid_client');
    if (fields.redirect_uri !== provider.redirectUri) return refuse(400, 'redirect_uri_mismatch');
    if (!isRefresh && fields.grant_type !== 'authorization_code') return refuse(400, 'unsupported_grant_type');
    if (!(isRefresh ? refreshTokens.delete(fields.refresh_token) : redeems(fields))) return refuse(400, 'invalid_grant');

    const json = { access_token: accessToken(), refresh_token: provider.issue(), token_type: 'Bearer' };
    if (api === 'v2') json.expires_at = expiries.get(json.access_token);
    await provider.issued();
    return { json };
  }

  const server = await serve(t, (request) => {
    if (request.path === ROUTES[api].authorize) return authorize(request.query);
    if (request.path === ROUTES[api].token) return token(request);
    if (request.path !== '/session/user') return { status: 404, text: 'Not Found' };
    if (!provider.accepts(bearerToken(request))) return { status: 401, text: 'Unauthorized' };
    provider.served.push(request);
    return { json: { user: { email: 'user@example.com' } } };
  });
  return Object.assign(provider, server);
}
