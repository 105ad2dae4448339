// Calls the API, and reads the address's fragment, which says what is shown.
// Paths are relative, so that the app can be mounted anywhere.

const TOKEN_KEY = `tutela token ${location.pathname}`;

const state = { page: "overview", params: {}, overview: null, samples: [], data: null, trouble: null, paused: false };

function query(params) {
  const given = Object.entries(params).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

const link = (page, params = {}) => `#/${page}${query(params)}`;
const linkHere = (changes) => link(state.page, { ...state.params, ...changes });
const route = (...segments) => segments.map(encodeURIComponent).join("/");

function go(href, { replace = false } = {}) {
  replace ? location.replace(href) : location.assign(href);
}

/** Parses JSON, keeping every digit of an integer that is too large for a JavaScript number. */
function parseJson(text) {
  const exact = (_, value, context) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) && context ? JSON.rawJSON(context.source) : value;
  return JSON.parse(text, /\d{16}/.test(text) ? exact : undefined);
}

async function request(path, options = {}) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`./${path}`, { ...options, headers, signal: AbortSignal.timeout(30_000) }).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (response.status === 401) location.reload(); // Reloading shows the sign-in page.
  if (response.ok) return parseJson(await response.text());
  const problem = await response.json().catch(() => ({}));
  const refusal = new Error(problem.detail ?? `The server answered ${response.status}.`);
  throw Object.assign(refusal, { status: response.status });
}

const get = (path, params = {}) => request(path + query(params));
const post = (path, body) => request(path, { method: "POST", body: JSON.stringify(body) });

/** Turns an API error into {refusal}, so that a list still shows when its selected item is gone. */
const orRefusal = (loading) =>
  loading.catch((error) => (error.status ? { refusal: error.message } : Promise.reject(error)));
