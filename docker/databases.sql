-- The shop's roles and databases. The postgres image runs this once, through psql.
-- `npm start` runs it too, with no psql, so keep to plain statements and these variables.
\getenv REPLICATION_PASSWORD REPLICATION_PASSWORD
\getenv REGISTRY_PASSWORD REGISTRY_PASSWORD
\getenv ACCOUNTS_PASSWORD ACCOUNTS_PASSWORD
\getenv ORDERS_PASSWORD ORDERS_PASSWORD
\getenv ORDERS_OWNER_PASSWORD ORDERS_OWNER_PASSWORD
\getenv BILLING_PASSWORD BILLING_PASSWORD
\getenv BILLING_OWNER_PASSWORD BILLING_OWNER_PASSWORD

CREATE ROLE replicator LOGIN REPLICATION PASSWORD :'REPLICATION_PASSWORD';

-- The table of tenants, which all services share, and the gateway's users.
CREATE ROLE registry LOGIN PASSWORD :'REGISTRY_PASSWORD';
CREATE DATABASE registry OWNER registry;
CREATE ROLE accounts LOGIN PASSWORD :'ACCOUNTS_PASSWORD';
CREATE DATABASE accounts OWNER accounts;

-- An owner runs a service's migrations, and grants the role that runs its queries what that needs.
CREATE ROLE orders LOGIN PASSWORD :'ORDERS_PASSWORD';
CREATE ROLE orders_owner LOGIN CREATEDB PASSWORD :'ORDERS_OWNER_PASSWORD';
CREATE DATABASE orders OWNER orders_owner;
CREATE ROLE billing LOGIN PASSWORD :'BILLING_PASSWORD';
CREATE ROLE billing_owner LOGIN CREATEDB PASSWORD :'BILLING_OWNER_PASSWORD';
CREATE DATABASE billing OWNER billing_owner;
