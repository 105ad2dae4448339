// Fetches the dashboard with the token, and writes it in this page's place.
(() => {
  "use strict";
  const form = document.getElementById("sign-in");
  const key = `tutela token ${location.pathname}`;

  function ask(reason) {
    form.hidden = false;
    form.querySelector(".refusal").textContent = reason;
    form.elements.token.select();
    form.elements.token.focus();
  }

  async function enter(token) {
    if (!/^[!-~]+$/.test(token)) return ask("That token is wrong.");
    const response = await fetch(location.pathname, { headers: { Authorization: `Bearer ${token}` } }).catch(
      () => null,
    );
    if (!response) return ask("The server does not answer.");
    if (!response.ok) {
      sessionStorage.removeItem(key);
      return ask(response.status === 401 ? "That token is wrong." : `The server answered ${response.status}.`);
    }
    const page = await response.text();
    sessionStorage.setItem(key, token);
    document.open();
    document.write(page);
    document.close();
  }

  function begin() {
    // A fragment is never sent to a server. It is taken out of the address, so that a copied link holds no token.
    const given = new URLSearchParams(location.hash.slice(1)).get("token");
    if (given) history.replaceState(null, "", location.pathname);
    const token = given || sessionStorage.getItem(key);
    token ? enter(token) : ask("");
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    enter(form.elements.token.value.trim());
  });
  addEventListener("load", begin);
  addEventListener("hashchange", begin);
})();
